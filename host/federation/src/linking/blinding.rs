//! Double blinding over ristretto255: H(x)·a·b equals H(y)·b·a just when x is y.
//!
//! Each side's secret serves for one value in one comparison, and a side multiplies only what its peer
//! has signed. So whoever carries the points can try no value of their own.

use attrium_jose::encoding;
use attrium_model::Invalid;
use curve25519_dalek::ristretto::{CompressedRistretto, RistrettoPoint};
use curve25519_dalek::scalar::Scalar;
use curve25519_dalek::traits::IsIdentity;
use sha2::{Digest, Sha512};

/// A comparison between its two steps: each concept, with its secret.
pub type Secrets = Vec<(String, Secret)>;

#[derive(Clone)]
pub struct Secret(Scalar);

impl Secret {
    pub fn new() -> Result<Self, Invalid> {
        Ok(Self(Scalar::from_bytes_mod_order_wide(&encoding::random()?)))
    }

    pub fn blind(&self, session: &str, concept: &str, value: &str) -> String {
        let input = serde_json::json!(["attrium-link/1", session, concept, value]).to_string();
        self.multiply(RistrettoPoint::from_uniform_bytes(&Sha512::digest(input).into()))
    }

    /// Blinds a peer's point. The identity point is refused, since it would match itself under any secret.
    pub fn blind_again(&self, point: &str) -> Option<String> {
        let point = CompressedRistretto::from_slice(&encoding::decode(point)?).ok()?.decompress()?;
        (!point.is_identity()).then(|| self.multiply(point))
    }

    fn multiply(&self, point: RistrettoPoint) -> String {
        encoding::encode((point * self.0).compress().as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_equal_values_meet_and_never_at_the_same_point_twice() {
        let compare = |x, y| {
            let a = Secret::new().unwrap();
            let b = Secret::new().unwrap();
            (b.blind_again(&a.blind("s", "c", x)).unwrap(), a.blind_again(&b.blind("s", "c", y)).unwrap())
        };
        let first = compare("ann", "ann");
        let second = compare("ann", "ann");
        let unequal = compare("ann", "bo");
        assert!(first.0 == first.1 && first != second && unequal.0 != unequal.1);
        assert_eq!(
            [encoding::encode([0; 32]), encoding::encode([255; 32])]
                .map(|point| Secret::new().unwrap().blind_again(&point)),
            [None, None]
        );
    }
}
