# People who walk among 50 stations. Each station has its own channels and is about as busy as a
# server of `paper`. The values are plausible, and not measured.
devices: 1000
servers: 50
channels_per_server: 10
types: 3
repeat_types: true
slot: 1.0  # seconds
positions:
  area: [3000, 1500]  # metres; the stations stand 300 m apart
  radius: 400
  nearest: 3
  motion: waypoint
  speed: 1.4  # m/s
arrivals: {kind: uniform, low: [0.8, 0.4, 0.0], high: [1.0, 0.6, 0.4]}  # Mbit/s, by type
capacity: {kind: uniform, low: 0.0, high: 1.0}
service: {kind: uniform, low: [2.5, 1.5, 0.5], high: [4.5, 3.5, 2.5]}
