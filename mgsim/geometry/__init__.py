"""Where regions and boundaries lie on the grid."""
