"""What is sent: grids, blocks, and the one map from codewords to symbols. Nothing here simulates."""
