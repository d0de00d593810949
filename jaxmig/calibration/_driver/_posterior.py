"""Draws from a posterior, and whether they can be trusted."""

from typing import Any

import equinox as eqx
import numpy as np

from ..._errors import ConvergenceError, listed
from ._parameters import Layout
from ._sampler import Chains

_MIXED = 1.05  # the largest R-hat of chains that agree


class Posterior(eqx.Module):
    """Draws by the No-U-Turn sampler, with the diagnostics of Vehtari and others (2021).

    Attributes:
        draws: `[..., chain, draw, term]`, in the order of `names`.
        r_hat: For each term, the rank-normalised split R-hat. It is 1 if the chains agree, and NaN
            for a term that is held fixed.
        ess_bulk: The effective number of draws, for the middle of the distribution.
        ess_tail: The same for its 5% and 95% points.
        sample_stats: By `[..., chain, draw]`: `lp`, `diverging`, `energy` and `n_steps`.
    """

    draws: np.ndarray
    r_hat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    sample_stats: dict[str, np.ndarray]
    _layout: Layout = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each term."""
        return self._layout.names

    @property
    def converged(self) -> np.ndarray:
        """Whether the chains moved, and no R-hat exceeds 1.05."""
        return np.asarray(~(self.r_hat > _MIXED).any(-1) & ~np.isnan(self.r_hat).all(-1))

    @property
    def samples(self) -> Any:
        """The draws, shaped like the model with the leading axes `[..., chain, draw]`."""
        return self._layout.build(self.draws)

    def by_name(self, values: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Each parameter's draws as `[chain, draw, ...]`, which ArviZ's functions take.

        Other `values` by term, such as `r_hat`, are split likewise.
        """
        draws = np.moveaxis(self.draws, (-3, -2), (0, 1))
        return self._layout.split(draws if values is None else values)

    def summary(self, level: float = 0.95) -> dict[str, np.ndarray]:
        """Columns with a value for each term. The interval has equal tails."""
        lower, upper = np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], (-3, -2))
        return {
            "posterior_mean": self.draws.mean((-3, -2)),
            "posterior_sd": self.draws.std((-3, -2), ddof=1),
            "posterior_lower": lower,
            "posterior_upper": upper,
            "r_hat": self.r_hat,
            "ess_bulk": self.ess_bulk,
            "ess_tail": self.ess_tail,
        }


def _diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R-hat and the two effective sizes of draws `[chain, draw, ...]`."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin
    from scipy.special import ndtri
    from scipy.stats import rankdata

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)
    count = len(split) * half

    def normalised(x: np.ndarray) -> np.ndarray:
        ranks = rankdata(x.reshape(count, -1), axis=0).reshape(x.shape)
        return ndtri((ranks - 3 / 8) / (count + 1 / 4))

    def size(x: np.ndarray) -> np.ndarray:
        # Chains that alternate can give an estimate that is huge, or even negative.
        found, most = effective_sample_size(x), count * np.log10(count)
        return np.where((found < 0) | (found > most), most, found)

    bulk, folded = normalised(split), normalised(np.abs(split - np.median(split, (0, 1))))
    tails = np.quantile(split, [0.05, 0.95], (0, 1))
    with np.errstate(all="ignore"):
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(folded))
        found = r_hat, size(bulk), np.minimum(*(size(1.0 * (split <= tail)) for tail in tails))
    moved = np.ptp(split, (0, 1)) > 0
    r_hat, bulk, tail = (np.where(moved, values, np.nan) for values in found)
    return r_hat, bulk, tail


def summarised(chains: Chains, layout: Layout, throw: bool) -> Posterior:
    """The posterior of chains whose `x` are the parameters themselves."""
    stats = {name: np.asarray(values) for name, values in chains._asdict().items()}
    draws = stats.pop("x")
    posterior = Posterior(draws, *_diagnose(np.moveaxis(draws, (-3, -2), (0, 1))), stats, layout)
    if throw and not posterior.converged.all():
        apart = (posterior.r_hat > _MIXED).reshape(-1, draws.shape[-1]).any(0)
        names = listed(np.array(layout.names)[apart]) or "any parameter"
        raise ConvergenceError(
            f"The chains do not agree on {names}: R-hat is above {_MIXED}. Take more `draws`, or "
            "give `priors` where the data say little. With `throw=False` the draws are returned."
        )
    return posterior
