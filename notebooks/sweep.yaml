notebook: recovery
grid: # every combination is a point
  density: [0.1, 0.3]
  noise: [0.2, 0.4, 0.8, 1.2]
parameters: # the same at every point
  seeds: 3
at_once: 2 # points, each on its share of the cores
collect: best # a variable of that notebook, which becomes the point's rows
