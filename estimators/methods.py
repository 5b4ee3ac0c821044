"""The table of methods: a new one is a new file and a line here."""

from collections.abc import Mapping
from types import MappingProxyType

from .auto import method as auto
from .classical import bartlett, capon, esprit, music, nls, root_music, srp_phat
from .gridless import anm, anm_smv, emac, gls, nnm_music, ram, sfw
from .model.declaration import Method
from .offgrid import (
    dynamic_l1,
    dynamic_logsum,
    dynamic_lq,
    dynamic_sbl,
    joint_sparse,
    ogsbi,
    perturbed_bpdn,
    stls,
    variational_sbl,
)
from .ongrid import bloomp, focuss, l21, l21_svd, likes, omp, sbl, slim, spice

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "auto": auto.METHOD,
        # Gridless
        "gls": gls.METHOD,
        "anm": anm.METHOD,
        "ram": ram.METHOD,
        "emac": emac.METHOD,
        "anm-smv": anm_smv.METHOD,
        "nnm-music": nnm_music.METHOD,
        "sfw": sfw.METHOD,
        # Classical
        "bartlett": bartlett.METHOD,
        "srp-phat": srp_phat.METHOD,
        "capon": capon.METHOD,
        "mvdr": capon.METHOD,
        "music": music.METHOD,
        "root-music": root_music.METHOD,
        "esprit": esprit.METHOD,
        "nls": nls.METHOD,
        # On-grid
        "l21": l21.METHOD,
        "l21-svd": l21_svd.METHOD,
        "omp": omp.METHOD,
        "bloomp": bloomp.METHOD,
        "focuss": focuss.METHOD,
        "slim": slim.METHOD,
        "spice": spice.METHOD,
        "likes": likes.METHOD,
        "sbl": sbl.METHOD,
        # Off-grid
        "stls": stls.METHOD,
        "perturbed-bpdn": perturbed_bpdn.METHOD,
        "joint-sparse": joint_sparse.METHOD,
        "ogsbi": ogsbi.METHOD,
        "dynamic-l1": dynamic_l1.METHOD,
        "dynamic-lq": dynamic_lq.METHOD,
        "dynamic-logsum": dynamic_logsum.METHOD,
        "dynamic-sbl": dynamic_sbl.METHOD,
        "variational-sbl": variational_sbl.METHOD,
    }
)

# Each method once, under the first of its names.
DISTINCT: Mapping[str, Method] = MappingProxyType(
    {
        name: method
        for name, method in METHODS.items()
        if name == next(first for first in METHODS if METHODS[first] is method)
    }
)
