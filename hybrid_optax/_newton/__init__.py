"""Newton's method with measured curvature, as pure functions on one vector of params."""
