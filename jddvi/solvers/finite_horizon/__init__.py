"""The reward over a finite horizon, by backward induction."""
