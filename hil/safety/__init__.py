"""The bench's rules, which docs/lab.md states. Each is enforced in one place.

1. Writes stay within the scenario's bounds: ``limits``.
2. Any reading above the ceiling is a fault, and so is a meter that cannot be right: ``witnesses``.
3. Released means safe for good: ``lasting``.
4. Devices are released before instruments: ``order``.
5. A failure never leads above the safe values: ``records``.
6. Every wait has a bound, and no signal raises inside a request: ``waits``.
7. Sampled curves are damped: ``damping``.
8. The device sees the simulated voltage: ``voltage``.
9. A healthy device is neither held off nor failed: ``healthy``.
"""
