"""The commands as functions of built objects, for notebooks."""
