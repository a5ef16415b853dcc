//! Admission control: how many requests work at once, and how many may wait.

pub mod admin;
pub mod limiter;
mod places;
pub mod reads;
mod tenant_share;
pub mod writes;
