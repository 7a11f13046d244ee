"""What `unfold fit-prior` learns about a channel, and its file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self, get_args

import torch
from torch import Tensor

from unfold.core.errors import SettingError, UnfoldError, suggest
from unfold.core.tensors import power
from unfold.files import stored
from unfold.files.access import reading
from unfold.priors.fitting import fit_mixture, fit_switching
from unfold.priors.markov import MarkovPrior
from unfold.priors.mixture import GaussianMixturePrior

VERSION = 1
PriorKind = Literal["G-iid", "G-ind", "2GM-iid", "2GM-ind", "2GM-nnd"]
_TENSORS = ("weights", "variances", "switching", "pooled_weights", "pooled_variances")


@dataclass(frozen=True)
class ChannelStatistics:
    """Fitted parameters, from which every kind of tap prior is made.

    Attributes:
        weights: each tap's probability of being small and of being big, [2, taps].
        variances: its variance in each state, [2, taps].
        switching: the Markov chain's probabilities of rising and of falling, [2, taps − 1].
        pooled_weights: the weights of one mixture for all taps, [2, 1].
        pooled_variances: its variances, [2, 1].
        channel: what `Channel.describe` gave for the channel that was fitted.
        config: plain data on the run that fitted it.

    Examples:
        >>> import torch
        >>> from unfold.channels import SparseChannel
        >>> responses = SparseChannel(8).sample(200, torch.Generator().manual_seed(0))
        >>> ChannelStatistics.fit(responses).prior("2GM-ind").power_profile().shape
        torch.Size([8])
    """

    weights: Tensor
    variances: Tensor
    switching: Tensor
    pooled_weights: Tensor
    pooled_variances: Tensor
    channel: dict[str, Any] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, width in zip(_TENSORS, (self.taps, self.taps, self.taps - 1, 1, 1), strict=True):
            values = getattr(self, name)
            if values.shape != (2, width) or not (values.isfinite() & (values >= 0)).all():
                raise UnfoldError(
                    f"{name} must be [2, {width}], finite and not negative; fit the prior again"
                )

    @property
    def taps(self) -> int:
        """The length of a response."""
        return self.weights.shape[-1]

    @property
    def power_profile(self) -> Tensor:
        """E|x|² of each tap, [taps]."""
        return (self.weights * self.variances).sum(0)

    @classmethod
    def fit(cls, responses: Tensor, channel: dict[str, Any] | None = None) -> Self:
        """Fit to complex `responses` [examples, taps] of unit mean energy. `channel` is kept as their description."""
        powers = power(responses.detach().cpu()).double()
        weights, variances = fit_mixture(powers)
        pooled = fit_mixture(powers[:: -(-len(powers) // 2000)].reshape(-1, 1))
        tensors = (weights, variances, fit_switching(powers, weights, variances), *pooled)
        named = {name: tensor.float() for name, tensor in zip(_TENSORS, tensors, strict=True)}
        return cls(**named, channel=channel or {}, config={})

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read the file at `path`, which `save` or `unfold fit-prior` wrote."""
        content = stored.load(Path(path).expanduser(), "prior", VERSION)
        with reading(Path(path).expanduser(), "an unfold prior"):
            return cls(**{name: content[name] for name in (*_TENSORS, "channel", "config")})

    def save(self, path: str | Path) -> None:
        """Write a file at `path`, as `receiver.prior_file` takes it."""
        stored.save(Path(path).expanduser(), "prior", VERSION, dict(vars(self)))

    @classmethod
    def bernoulli_gaussian(cls, activity: float, variances: Tensor) -> Self:
        """The exact statistics of independent taps that are zero unless they are active.

        Args:
            activity: the probability that a tap is active.
            variances: of each tap when it is, [taps].
        """
        weights = variances.new_tensor([[1 - activity], [activity]])
        both = torch.stack([0 * variances, variances])
        taps = len(variances)
        return cls(
            weights.expand(2, taps),
            both,
            weights.flip(0).expand(2, taps - 1),
            weights,
            both.mean(1, keepdim=True),
        )

    def prior(self, kind: PriorKind) -> GaussianMixturePrior:
        """The prior of a `kind`: `G-iid`, `G-ind`, `2GM-iid`, `2GM-ind` or `2GM-nnd`.

        G is one Gaussian and 2GM two. iid taps are alike, ind ones differ, and nnd ones form a chain.
        """
        profile = self.power_profile[None]
        match kind:
            case "G-iid":
                return GaussianMixturePrior(torch.ones(1, 1), profile.mean(1, keepdim=True), self.taps)
            case "G-ind":
                return GaussianMixturePrior(torch.ones_like(profile), profile)
            case "2GM-iid":
                return GaussianMixturePrior(self.pooled_weights, self.pooled_variances, self.taps)
            case "2GM-ind":
                return GaussianMixturePrior(self.weights, self.variances)
            case "2GM-nnd":
                return MarkovPrior(self.weights, self.variances, self.switching)
        raise SettingError("prior", f"unknown kind {kind!r}; {suggest(kind, get_args(PriorKind))}")
