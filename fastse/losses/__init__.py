"""Non-technical losses: evidence pooled over scans, and the search for what explains it.

In the order of the work:

- `pool` estimates the scans by their `grouping`, once `gaps` and `gross` have mended the readings.
- `region` picks the part of a large network to test, `catalogue` its rows, and `hypotheses` what may be
  wrong with them.
- `evidence` sums each hypothesis's *pull* Aᵀλ and *information* AᵀVA over the scans. `trial` takes the
  `nuisance` out of those and adds what the `forecast` says.
- `ranking` and `search` choose the *suspects*, the hypotheses that are taken to be true. `timing` reads new
  courses in time from their `traces`. `inquiry` repeats all this until it settles.
- `cases` and `wording` make findings of the suspects. `final`, `balance` and `tables` complete the `result`.
"""
