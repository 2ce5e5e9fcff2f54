"""From a fit to advice: reference points, projections, rules, economics and closed loops."""
