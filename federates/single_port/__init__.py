"""A whole federation through one port, with none of our processes busy while it waits.

HELICS's own single-port cores will not do: ``zmq_ss`` polls without ever sleeping, and ``tcp_ss`` hangs on a large
frame and now and then on joining. So our broker and federates run the ordinary ``zmq`` core on loopback. Its
connections are carried, unread, between a ``relay`` beside each federate and the ``gateway`` on the broker's port.
That also lets in guests that speak ``zmq_ss``, through a ``guest_adapter``.
"""
