"""The doubly constrained gravity fit of 192 countries, against pyfixest's fepois."""

import numpy as np
import pyfixest
import xarray as xr
from harness import DATA, against_target, heading, timed

import jaxmig as jm
from jaxmig import io, tables

TERMS = ["log_distance", "contig", "comlang_off", "colony"]
FORMULA = f"flow ~ {' + '.join(TERMS)} | origin + destination"


def pairs():
    flows = io.read_flows(DATA / "flows/abel_cohen.csv.gz").sel(year0=2015, drop=True)
    cepii = io.read_covariates(DATA / "world/cepii.csv")
    both = xr.merge([flows.rename("flow"), cepii], join="inner")
    both = both.where(both["origin"] != both["destination"])
    return both.assign(log_distance=np.log(both["distcap"]))[["flow", *TERMS]]


def main():
    heading("Poisson gravity with origin and destination effects, and robust errors")
    data = pairs()
    flows = data["flow"].to_numpy()
    covariates = np.stack([data[term].to_numpy() for term in TERMS], -1)
    mask = np.isfinite(flows)
    frame = data.to_dataframe().dropna().reset_index()
    frame = frame.astype({"origin": "category", "destination": "category"})

    ours = timed(lambda: jm.fit_gravity(flows, covariates, mask=mask))
    labelled = timed(lambda: tables.fit_gravity(data["flow"], data, TERMS))
    peer = timed(lambda: pyfixest.fepois(FORMULA, frame, vcov="hetero"), repeats=5)
    bare = timed(
        lambda: pyfixest.fepois(
            FORMULA,
            frame,
            vcov="hetero",
            separation_check=[],
            lean=True,
            store_data=False,
            copy_data=False,
        ),
        repeats=5,
    )

    np.testing.assert_allclose(ours.result.coefficients, peer.result.coef(), rtol=1e-6)
    np.testing.assert_allclose(ours.result.standard_errors, peer.result.se(), rtol=1e-3)
    gap = np.abs(ours.result.coefficients - peer.result.coef().to_numpy()).max()
    print(f"  {mask.sum():,} pairs; the coefficients differ by at most {gap:.1e}")
    print(f"  jaxmig.fit_gravity: {ours}")
    print(f"  jaxmig.tables.fit_gravity: {labelled}")
    print(f"  pyfixest {pyfixest.__version__}: {peer}")
    print(f"  pyfixest, lean and with no separation check: {bare}")
    fastest = min(peer.warm, bare.warm)
    against_target("arrays, against the faster pyfixest", fastest / ours.warm, at_least=5)
    against_target("labelled, against the faster pyfixest", fastest / labelled.warm, at_least=5)


if __name__ == "__main__":
    main()
