"""How many particles would a particle filter need? Slivinski and Snyder's method as a tool.

The modules, in the order of the work:

    driver     cycles a Kalman filter, or reads an ensemble
    probe      measures each chosen forecast, with the help of
      forecasts  the extra runs that give a window's noise and its nonlinearity
      spectrum   τ² of the whole network
      local      the same around one place, by radius
      weights    the largest weight, measured and predicted
    summary    turns the samples into the numbers of `feasibility.json`
    verdict    says what they mean
    display    prints and plots them
"""
