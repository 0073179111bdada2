//! Certificates, mutual TLS and framed connections.
