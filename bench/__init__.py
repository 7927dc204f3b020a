"""Fides beside its peers, on real processes on one Linux machine. From the checkout:

pip install -r bench/requirements.txt
python -m bench.compare --json compare.json
python -m bench.scaling --json scaling.json
python -m bench.catch_up
python -m bench.plot compare.json scaling.json --out docs/plots
"""
