//! Helpers for HTTP requests and responses. None of them knows a route.

pub mod cors;
pub mod error;
pub mod gzip;
pub mod headers;
pub mod multipart;
pub mod params;
pub mod path;
pub mod reply;
pub mod request_body;
pub mod response_body;
