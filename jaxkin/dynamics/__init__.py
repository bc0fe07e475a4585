"""The forces that a motion needs and the motion that forces give, with their time derivatives."""
