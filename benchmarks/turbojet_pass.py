"""A pass over the pyCycle turbojet, beside a loop that restarts from the nominal solution."""

import itertools
import time

from common import check

# isort: split
import numpy as np
from turbojet import SCATTER, turbojet
from user_models import sampled

OUTPUT, COUNT, ROUNDS = "performance.TSFC", 8, 3

samples = SCATTER.sample(COUNT)
ours = sampled(turbojet, samples, outputs=[OUTPUT], inputs=["T4"]).setup()
ours.final_setup()
own = turbojet()
outputs = own.model.get_nonlinear_vectors()[1]
nominal = outputs.asarray(copy=True)


def by_group(temperature):
    ours.set_val("T4", temperature)
    ours.run_model()
    return ours.get_val(f"{OUTPUT}_samples").copy()


def by_hand(temperature):
    found = []
    for row in range(COUNT):
        outputs.set_val(nominal)
        own.set_val("T4", temperature)
        for name in samples:
            own.set_val(name, samples[name][row])
        own.run_model()
        found.append(own.get_val(OUTPUT)[0])
    return found


seconds, values = {by_group: [], by_hand: []}, {by_group: [], by_hand: []}
for temperature, way in itertools.product(2300.0 + np.arange(ROUNDS), seconds):
    start = time.process_time()
    values[way].append(way(temperature))
    seconds[way].append(time.process_time() - start)
np.testing.assert_allclose(values[by_group], values[by_hand], rtol=1e-8)
group, hand = min(seconds[by_group]), min(seconds[by_hand])
check(f"turbojet over a hand loop of {hand / COUNT:.2f} s a sample", group / hand, at_most=1.2)
