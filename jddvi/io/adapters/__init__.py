"""Models from Gymnasium, QuantEcon and pymdptoolbox."""
