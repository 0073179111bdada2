//! The passwords that drivers make for structures.

use ring::rand::{SystemRandom, generate as random};

/// 128 random bits, in characters that need no quoting in a URL or a shell.
pub fn generate() -> String {
    let bytes: [u8; 16] = random(&SystemRandom::new()).expect("Linux has getrandom").expose();
    format!("{:032x}", u128::from_le_bytes(bytes))
}
