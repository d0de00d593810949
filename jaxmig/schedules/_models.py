"""Published parameters of the seven-parameter schedule."""

NAMES = ("a1", "alpha1", "a2", "alpha2", "mu2", "lambda2", "c")

STANDARD = (0.02, 0.1, 0.06, 0.1, 20.0, 0.4, 0.003)

# United Nations (1992), Preparing Migration Data for Subnational Population Projections.
# The variants differ only in (a1, a2, mu2), given for women and then for men.
_VARIANTS = {
    "western_standard": ((0.0233, 0.0766, 20.632), (0.0215, 0.0694, 20.04)),
    "low_dependency": ((0.0149, 0.09, 20.632), (0.0128, 0.0804, 20.04)),
    "high_dependency": ((0.0318, 0.0632, 20.04), (0.0303, 0.0582, 20.04)),
    "young_entry": ((0.0233, 0.0766, 17.132), (0.0215, 0.0691, 16.09)),
    "old_entry": ((0.0233, 0.0766, 24.132), (0.0215, 0.0691, 23.99)),
    "low_dependency_young_entry": ((0.0149, 0.09, 17.132), (0.0128, 0.08, 16.09)),
}
_SHARED = ((0.107, 0.1436, 0.4003, 0.0036), (0.105, 0.112, 0.391, 0.0028))

MODEL_SCHEDULES = tuple(_VARIANTS)
"""The names that `RogersCastro.model` takes."""


def model_parameters(name: str, sex: int) -> tuple[float, ...]:
    """The parameters in the order of `NAMES`, for women (0) or men (1)."""
    a1, a2, mu2 = _VARIANTS[name][sex]
    alpha1, alpha2, lambda2, c = _SHARED[sex]
    return a1, alpha1, a2, alpha2, mu2, lambda2, c
