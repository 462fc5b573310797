//! Reads a core module on standard input and writes its component on standard output.

use std::error::Error;
use std::io::{Read, Write, stdin, stdout};

fn main() -> Result<(), Box<dyn Error>> {
    let mut module = Vec::new();
    stdin().read_to_end(&mut module)?;
    let component = wit_component::ComponentEncoder::default().validate(true).module(&module)?.encode()?;
    Ok(stdout().write_all(&component)?)
}
