//! Sockets: accepting connections, TLS, and closing idle connections.

pub mod connections;
pub mod tls;
pub mod transport;
pub mod typed_url;
