"""Settings that are each valid, but cannot work together."""

from __future__ import annotations

from typing import Any

from qmcforce.errors import InputError


def check_combination(settings: Any) -> None:
    if settings.force_estimator in ("hybrid", "unbiased") and not settings.compute_forces:
        raise InputError(
            f"force_estimator={settings.force_estimator!r} has nothing to estimate with compute_forces=False"
        )
    if settings.optimize_basis and settings.optimize not in ("all", None):
        raise InputError(f"optimize_basis needs optimize='all', not {settings.optimize!r}")
    if settings.method == "dmqmc" and settings.electronic_temperature_K is None:
        raise InputError("method='dmqmc' needs an electronic_temperature_K")
    if (
        settings.method != "afqmc"
        and not settings.state
        and (settings.active_space or settings.trial == "casscf")
    ):
        raise InputError(
            f"A CASSCF trial state is for AFQMC, or a state above 0; method={settings.method!r} has no use "
            "for it"
        )
    if settings.method in ("fciqmc", "ccmc", "dmqmc", "fci") and settings.precision:
        raise InputError(f"method={settings.method!r} has no use for precision: it is always double")
    if settings.trial == "casscf" and settings.active_space is None:
        raise InputError("trial='casscf' needs an active_space, such as (6, 6): electrons and orbitals")
    if settings.precision == "single" and (settings.method, settings.ansatz) not in (
        ("vmc", "sd"),
        ("afqmc", "sd"),
    ):
        raise InputError(
            "precision='single' needs method='vmc' and ansatz='sd', or method='afqmc', "
            f"not {settings.method!r} and {settings.ansatz!r}"
        )
    if settings.backflow and settings.ansatz != "sd":
        raise InputError(f"backflow is for one determinant, so it needs ansatz='sd', not {settings.ansatz!r}")
    if settings.twist is not None and settings.twists is not None:
        raise InputError("give either twist (one point) or twists (a grid to average over), not both")
    if settings.twists is None and (settings.is_grand_canonical or not settings.twist_symmetry):
        name = "twist_ensemble='grand-canonical'" if settings.is_grand_canonical else "twist_symmetry=False"
        raise InputError(f"{name} is about a grid of twists: give one, such as twists=(4, 4, 4)")
    is_corrected = (
        settings.is_grand_canonical if settings.twist_correction is None else settings.twist_correction
    )
    if settings.dense_twists and not is_corrected:
        raise InputError("dense_twists has no use without twist_correction=True")
    changes_determinant = settings.optimize == "all" or settings.optimize_basis or settings.ansatz != "sd"
    if settings.measure_gap and changes_determinant:
        raise InputError(
            "measure_gap adds an electron to the mean field's own determinant, so it needs ansatz='sd', "
            "and optimize='jastrow' or 'none'"
        )
    if settings.optimize == "jastrow" and not settings.jastrow:
        raise InputError("optimize='jastrow' has nothing to optimise with jastrow=False; use 'none' or 'all'")
    if settings.target_gap_error != type(settings).target_gap_error and not (
        settings.measure_gap or settings.promotion
    ):
        raise InputError(
            "target_gap_error belongs to measure_gap=True or a promotion, and has no use without"
        )
    if settings.promotion and changes_determinant:
        raise InputError(
            "promotion moves an electron in the mean field's own determinant, so it needs ansatz='sd', and "
            "optimize='jastrow' or 'none'"
        )
    if settings.promotion and settings.backflow:
        raise InputError("promotion makes a sum of two determinants, and backflow is for one")
    _check_spins(settings)
    if settings.state:
        _check_state(settings)


def _check_state(settings: Any) -> None:
    reasons = {
        f"ansatz={settings.ansatz!r}": settings.ansatz not in ("sd", "multideterminant"),
        "backflow": settings.backflow,
        "optimize_basis": settings.optimize_basis,
        "precision='single'": settings.precision == "single",
        "optimizer='linear'": settings.optimizer != "sr",
    }
    if culprit := next((name for name, applies in reasons.items() if applies), ""):
        raise InputError(
            f"state={settings.state} is a sum of determinants that is optimised under a penalty, "
            f"which {culprit} cannot serve"
        )
    if settings.optimize == "jastrow":
        raise InputError(
            f"state={settings.state} needs optimize='all' or 'none': a Jastrow factor alone cannot keep the "
            "states apart"
        )
    if settings.method == "reptation" or settings.estimator == "unbiased":
        raise InputError(
            f"state={settings.state} has no unbiased projected forces, which would need the response of all "
            "states' parameters: use method='lrdmc' or 'dmc' with their usual force_estimator"
        )


def needs_shared_orbitals(settings: Any) -> str:
    """The setting, if there is one, that cannot do with different orbitals for the two spins."""
    culprits = {
        f"ansatz={settings.ansatz!r}": settings.ansatz != "sd",
        "measure_gap": settings.measure_gap,
        "promotion": settings.promotion,
        f"state={settings.state}": settings.state,
        "twist_ensemble='grand-canonical'": settings.is_grand_canonical,
        "twist_correction": settings.twist_correction,
    }
    return next((name for name, applies in culprits.items() if applies), "")


def _check_spins(settings: Any) -> None:
    if (culprit := needs_shared_orbitals(settings)) and (settings.unrestricted or settings.twist_down):
        name = "unrestricted" if settings.unrestricted else "twist_down"
        raise InputError(f"{name} gives each spin its own orbitals, and {culprit} needs them to be shared")
    if settings.twist_down is None:
        return
    if settings.unrestricted is False:
        raise InputError("twist_down gives each spin its own orbitals, which unrestricted=False forbids")
    if settings.twists and settings.twist_down != "opposite":
        raise InputError("With a grid of twists, twist_down can only be 'opposite'")
    if settings.backflow:
        raise InputError("backflow has one twist for both spins: leave twist_down out")
