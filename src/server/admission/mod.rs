//! Admission control: how many requests work at once, and how many may wait.

mod lane;
pub mod limiter;
pub mod reads;
mod tenant_share;
pub mod writes;
