from unfold.equalizers.samples import level_of

__all__ = ["level_of"]
