#![no_main]

promtier_fuzz::target!(otlp);
