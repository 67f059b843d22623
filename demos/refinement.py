"""The elliptic problem under refinement: the mesh's error, and the paper's study of the LIS."""

from common import FULL_LIS, demo

STUDY = "study elliptic --set snr=50 --samplers li-hmc,mgli-langevin,h-langevin"

demo(
    "refinement",
    __doc__,
    quick={
        "coupled": "study elliptic --over n=16,32,64 --coupled",
        "snr50": f"{STUDY} --over n=10,15,20 --warmup 150 --calls 4000",
    },
    full={
        "coupled": "study elliptic --over n=40,80,160,320 --coupled",
        "snr50": f"{STUDY} --over n=40,80,120 {FULL_LIS} --calls 200000",
    },
)
