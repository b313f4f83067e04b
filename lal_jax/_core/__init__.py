"""What the methods share, in rooms. Callers name the room: `inputs.as_floats`, `order.sort`."""
