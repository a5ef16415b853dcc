//! Turns `proto/` into Rust, without a system protoc.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(
        ["write.proto", "write_v2.proto", "read_request.proto", "read_response.proto", "otlp.proto", "thanos.proto"],
        ["proto"],
    )?;
    Ok(prost_build::compile_fds(files)?)
}
