//! Admission control: how many requests work at once, and how many may wait.

pub mod limiter;
pub mod writes;
