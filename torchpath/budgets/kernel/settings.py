"""The tuned numbers of kernel budgets."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KernelSettings:
    # Samples
    batch: int = 512
    """The rows in a minibatch. With fewer, a step's time goes to calls and not to arithmetic."""
    sample_rows: int = 2000
    """The rows that tune the ridge and estimate Hessians. A table with no more has "few rows"."""
    rows_each: int = 20
    """A sample has at least so many rows for each class, so that each fold sees it."""
    tuning_centres: int = 128
    """The fixed centres of the model that is cross-validated. It stands for one with no budget."""

    # Centres that stay on their rows
    candidates_each: int = 10
    least_candidates: int = 1000
    """They are chosen among ten candidates for each, and among at least so many."""
    selection_rows: int = 8000
    """The rows that choose them. Their columns for the least candidates take 64 MB."""

    # The start
    trials: int = 4
    """The draws for each first centre. With only one, a cluster is often left without any."""
    unlike_units: float = 1.5
    """If two columns' spreads differ by this factor, the columns' own units are tried too."""
    reach: float = 0.3
    """The least mean exponent between a row and its nearest centre. So more centres start with a
    narrower kernel, and can see a fine pattern that a wide one would take for noise."""
    narrowest: float = 3.0
    plentiful_rows: int = 20_000
    """The points' least total variance rises from 1, the usual default, to `narrowest` at this
    many rows. Many rows support a narrower kernel, and Adam widens one more easily."""
    components: int = 128
    directions: int = 64
    """A projection maps at most `components` principal components to at most `directions`. More
    of either would cost time in proportion, and gained no accuracy on images."""
    explained: float = 0.75
    """Components with less of the variance may miss the signal, so no projection is learned."""

    # Adam
    steps_per_root: float = 8.0
    least_steps: int = 240
    """There are 8·√rows steps, since more rows repay a more accurate minimum."""
    stages: int = 12
    """The weights are whitened anew at each, since their columns change as the centres move."""
    retuning_stage: int = 4
    """By this stage the metric has settled, and the ridge is chosen again to suit it."""
    warmup_steps: int = 30
    decay: float = 0.7
    """The learning rates rise over the first steps, and fall to zero over this share of them."""
    centre_rate: float = 0.06
    """The length of a centre's step, in widths of the kernel."""
    weight_travel: float = 8.0
    """The sum of a whitened weight's learning rates. A longer run has smaller, less noisy steps."""
    bandwidth_rate: float = 0.03
    projection_rate: float = 0.015
    """The steps of a log bandwidth, and of a projection's whitened entries."""
    rows_per_parameter: float = 25.0
    """With fewer rows for each of its parameters, a metric is learned more slowly."""
    damping: float = 0.1
    """This share of the mean variance is added before whitening, lest steps amplify noise."""
    margin: float = 0.5
    """A centre stays within the range of each coordinate, widened by this share on either side. One
    that is a little outside the data makes a gentle slope, which a model often needs."""

    # L-BFGS
    polish_steps: int = 160
    polish_rows: int = 10**6
    """The polish takes so many steps, or as many as read so many rows: about Adam's own work."""
    polish_damping: float = 1e-3
    """Its gradients have no noise, so it can whiten more fully."""
    polish_nats: float = 0.01
    """It ends early once its steps gain less log likelihood than this."""
    kkt: float = 1e-6
    """The accuracy of the last solve. More digits change no prediction that matters."""


KERNEL = KernelSettings()
