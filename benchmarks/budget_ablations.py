"""The rows of ablations.py for the heuristics of `sparsify`.

Two safeguards have no row. A graph's budget also tries the best spanning forest, which guarantees
that it does not lose to that simple model. A moving centre is kept near the range of the data.
"""

import math
from functools import partial

from ablations import NEVER, Row, returning
from budget_problems import awkward, graph, held_out, kernel, tight_chain

import torchpath as tp

SEARCH = "budgets.settings:SEARCH."
TUNING = "budgets.tuning.settings:TUNING."
LINEAR = "budgets.linear.settings:LINEAR."
LAYER = "budgets.layer.family:LAYER."
KERNEL = "budgets.kernel.settings:KERNEL."
GROUPS = tp.GroupLasso()


def linear(table, rows, size, penalty=None, seeds=1):
    """The description of a problem, and the function that solves it."""
    run = partial(held_out, table, rows, size, penalty, range(seeds))
    return f"{table}, {rows} rows, size {size}", run


def centres(table, rows, size, seeds=(0,), standardize=True):
    run = partial(kernel, table, rows, size, seeds, standardize)
    return f"{table}, {rows} rows, {size} centres", run


def accuracy(name, off, problem):
    return Row(name, off, *problem, measure="loss")


def speed(name, off, problem):
    return Row(name, off, *problem)


def equal_bandwidths(sampler, standard, poll):
    return standard.new_full(standard.shape, 1 / len(standard))


BOOTSTRAP = "a bootstrap sample, size 40", partial(awkward, "Bootstrap sample")
CHAIN = "a graph of 50, 60 rows, size 20", partial(graph, 60, 20)
SPECTRA = linear("spectra", 120, 5, seeds=2)
DIGITS = linear("digits", 400, 20, seeds=2)
ALL_DIGITS = linear("digits", 1500, 200)
FRIEDMAN = centres("friedman", 300, 15, (0, 1))
CHECKERBOARD = centres("checkerboard", 2500, 60)

ROWS = [
    # The teacher
    accuracy("teacher", {SEARCH + "trust": 0.0}, linear("sonar", 140, 20, seeds=3)),
    accuracy("lasso-teacher", {TUNING + "shares": (0.0,)}, BOOTSTRAP),
    accuracy("ridge-teacher", {TUNING + "shares": (1.0,)}, linear("60 classes", 600, 600)),
    accuracy("relaxation", {TUNING + "relaxations": (1.0,)}, linear("50 outputs", 60, 12, GROUPS)),
    accuracy("gap", {TUNING + "gap_share": 0.0}, linear("wide noise", 50, 20, seeds=6)),
    speed("plentiful", {TUNING + "plentiful_nats": math.inf}, linear("long friedman", 20_000, 4)),
    speed("fewer-folds", {TUNING + "enough_nats": math.inf}, ALL_DIGITS),
    speed("lasso-patience", {TUNING + "lasso_patience": NEVER}, BOOTSTRAP),
    speed("lasso-trial", {TUNING + "trial_terms": NEVER}, ALL_DIGITS),
    speed("separation", {TUNING + "separated": 0.0}, linear("60 classes", 600, 120)),
    speed("rough-folds", {SEARCH + "fold_accuracy": 0.05}, CHAIN),
    speed("batched-lassos", {TUNING + "batched_rows": 0}, SPECTRA),
    speed("stacked-folds", {LINEAR + "stacked_coefficients": 1}, linear("diabetes", 300, 3)),
    speed(
        "float32-ridges",
        {"budgets.linear.stack:_suits_float32": returning(False)},
        linear("probe", 20_000, 30),
    ),
    speed("preconditioner", {LINEAR + "components": 1}, SPECTRA),
    # Selection
    accuracy("pool", {SEARCH + "pool": 1}, SPECTRA),
    accuracy("exchanges", {SEARCH + "exchanges": 0}, SPECTRA),
    accuracy("softening", {SEARCH + "softening": 1.0}, DIGITS),
    accuracy("full-hessian", {SEARCH + "small_hessian": 0}, DIGITS),
    speed("gradient-pool", {SEARCH + "tight_terms": NEVER}, ALL_DIGITS),
    # The last ridge
    accuracy("first-ridge", {SEARCH + "first_ridge_share": 1.0}, SPECTRA),
    accuracy("ridge-refits", {SEARCH + "settled": 0.0}, ("a tight chain, 100 rows", tight_chain)),
    accuracy("class-ridge", {SEARCH + "few_classes": 50}, linear("60 classes", 1200, 180)),
    # Layers
    speed("elimination", {LAYER + "searched_weights": NEVER}, linear("layer", 500, 100, GROUPS)),
    accuracy("pull", {LAYER + "pull": 0.0}, linear("layer", 300, 100, GROUPS)),
    # Kernels
    accuracy("polish", {KERNEL + "polish_steps": 0}, FRIEDMAN),
    accuracy("evidence", {"budgets.kernel.spaces:_gamma_by_evidence": equal_bandwidths}, FRIEDMAN),
    accuracy("seeding", {KERNEL + "trials": 1}, CHECKERBOARD),
    accuracy("spacing", {KERNEL + "reach": 0.0}, CHECKERBOARD),
    accuracy("narrowing", {KERNEL + "narrowest": 1.0}, centres("long friedman", 20_000, 50)),
    accuracy("units", {KERNEL + "unlike_units": math.inf}, centres("digits", 600, 20, [0], False)),
    accuracy("retuning", {KERNEL + "retuning_stage": -1}, centres("friedman", 2200, 100, [1])),
    accuracy(
        "slow-metric", {KERNEL + "rows_per_parameter": 1e-9}, centres("sonar", 140, 4, [0, 1])
    ),
    accuracy(
        "projection",
        {"kernels:may_learn_projection": returning(False)},
        centres("oblique", 2500, 10),
    ),
]
