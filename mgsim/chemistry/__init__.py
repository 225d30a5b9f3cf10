"""An ideal gas's temperature and rates of reaction at many points, in SI units with kmol."""
