"""A front end over ZeroMQ: the wire format, the server, the client and their keys."""
