//! pmr under malformed input, and at each of its documented limits.

mod fuzz;
mod limits;
