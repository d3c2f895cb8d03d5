//! Selects the model checker's primitives for this package alone.

fn main() {
    println!("cargo::rustc-cfg=shuttle");
}
