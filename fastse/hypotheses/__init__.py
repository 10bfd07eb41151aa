"""The one test of hypotheses, on which bad data, coestimation, diagnosis and losses are built.

- `evidence` says how far a hypothesis would lower the objective, without another estimate.
- `screen` finds the evidence for the `kinds` of error on a `shortlist` of elements, from their `columns`.
- `corrected` confirms a hypothesis by estimating again.
- `search` is the loop that proposes, confirms and prunes, and has the rule for alternatives.
- `findings` puts the outcome into words.
"""
