"""Costs in round figures, so that no test depends on this machine's speed."""

from fides_bft.lab.experiments.definitions import COMPONENTS, PROTOCOLS
from fides_bft.lab.model.costs import Costs, EnclaveCall, Line, setup_name

_OWN_CODE = {setup_name(*setup): Line(1e-5) for setup in PROTOCOLS + COMPONENTS}

COSTS = Costs(
    sign=Line(2e-5),
    verify=Line(6e-5),
    hash=Line(0, 2e-10),
    message=Line(1e-5, 1e-9),
    append=Line(1e-5, 1e-9),
    sync_work=Line(5e-5),
    sync_wait=Line(2e-4, 2e-9),
    step=Line(1e-5),
    execute=Line(1e-4, 5e-7),
    submit=Line(0, 2e-7),
    coin_share=Line(5e-4),
    coin_check=Line(1e-3, 5e-4),
    coin_toss=Line(1e-3, 5e-4),
    enclave_calls=tuple(
        EnclaveCall(trusted, quorum, 1e-4 + each_s * quorum, 1e-2)
        for trusted, each_s in (("mc,rac,rng", 1e-4), ("mc", 0), ("none", 0))
        for quorum in (2, 4, 8)
    ),
    receive=_OWN_CODE,
    poll=_OWN_CODE,
)
