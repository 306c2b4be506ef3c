//! Lets Cargo link the module without maturin, which macOS needs to be told.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    pyo3_build_config::add_extension_module_link_args();
}
