//! Ed25519, ECDSA and RSA, through `ring`, and through RustCrypto for the two kinds that `ring` lacks.

use p256::ecdsa::signature::hazmat::{PrehashSigner, PrehashVerifier};
use p256::pkcs8::DecodePrivateKey;
use p521::ecdsa::signature::{Signer, Verifier};
use ring::rand::SystemRandom;
use ring::signature::{self as ring_sig, EcdsaKeyPair, Ed25519KeyPair, RsaKeyPair};
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

use super::Hash;
use super::algorithm::{Asymmetric, Method};
use super::secret_encoding::SecretEncoding;

pub(super) const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
pub(super) const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
pub(super) const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");

pub(crate) enum PublicKey {
    Ring(ring_sig::UnparsedPublicKey<Vec<u8>>),
    P256Sha1(Box<p256::ecdsa::VerifyingKey>),
    P521(Box<p521::ecdsa::VerifyingKey>),
}

impl PublicKey {
    /// Parses a DER SubjectPublicKeyInfo. An Ed25519 key may also be its bare 32 bytes.
    pub(super) fn parse(kind: Asymmetric, der: &[u8]) -> Result<Self, String> {
        let (oid, key) = match SubjectPublicKeyInfoRef::try_from(der) {
            Ok(info) => (info.algorithm.oid, info.subject_public_key.raw_bytes()),
            Err(_) if der.len() == 32 => (ED25519, der),
            Err(_) => return Err("the key is not a public key (a SubjectPublicKeyInfo)".into()),
        };
        // An RSA key must be long enough for a 2048-bit modulus and its DER framing.
        let rsa = (oid == RSA || oid == RSA_PSS) && key.len() > 256 + 8;
        let unfit = || {
            let name = Method::Asymmetric(kind).name();
            format!(
                "the public key is not one for {name} (RSA needs 2048 bits, ECDSA an uncompressed point)"
            )
        };
        let (fits, algorithm): (bool, &'static dyn ring_sig::VerificationAlgorithm) = match kind {
            Asymmetric::Ed25519 => (oid == ED25519 && key.len() == 32, &ring_sig::ED25519),
            Asymmetric::P256 => (oid == EC && key.len() == 65, &ring_sig::ECDSA_P256_SHA256_FIXED),
            Asymmetric::P256Der => {
                (oid == EC && key.len() == 65, &ring_sig::ECDSA_P256_SHA256_ASN1)
            }
            Asymmetric::P384 => (oid == EC && key.len() == 97, &ring_sig::ECDSA_P384_SHA384_FIXED),
            Asymmetric::P256DerSha1 => {
                let key =
                    p256::ecdsa::VerifyingKey::from_sec1_bytes(key).ok().filter(|_| oid == EC);
                return key.map(|key| Self::P256Sha1(key.into())).ok_or_else(unfit);
            }
            Asymmetric::P521 => {
                let key =
                    p521::ecdsa::VerifyingKey::from_sec1_bytes(key).ok().filter(|_| oid == EC);
                return key.map(|key| Self::P521(key.into())).ok_or_else(unfit);
            }
            Asymmetric::RsaPssSha256 => (rsa, &ring_sig::RSA_PSS_2048_8192_SHA256),
            Asymmetric::RsaPss => (rsa, &ring_sig::RSA_PSS_2048_8192_SHA512),
            Asymmetric::RsaPkcs1 => (rsa, &ring_sig::RSA_PKCS1_2048_8192_SHA256),
            Asymmetric::RsaPkcs1Sha512 => (rsa, &ring_sig::RSA_PKCS1_2048_8192_SHA512),
            Asymmetric::RsaPkcs1Sha1 => {
                (rsa, &ring_sig::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY)
            }
        };
        let key = fits.then(|| ring_sig::UnparsedPublicKey::new(algorithm, key.to_vec()));
        key.map(Self::Ring).ok_or_else(unfit)
    }

    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Ring(key) => key.verify(message, signature).is_ok(),
            Self::P256Sha1(key) => p256::ecdsa::Signature::from_der(signature)
                .is_ok_and(|it| key.verify_prehash(Hash::Sha1.of(message).bytes(), &it).is_ok()),
            Self::P521(key) => p521::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|it| key.verify(message, &it).is_ok()),
        }
    }
}

pub(crate) enum PrivateKey {
    Ed25519(Ed25519KeyPair),
    Ecdsa(EcdsaKeyPair),
    P256Sha1(p256::ecdsa::SigningKey),
    P521(p521::ecdsa::SigningKey),
    Rsa(RsaKeyPair, &'static dyn ring_sig::RsaEncoding),
}

impl PrivateKey {
    /// Parses PKCS#8 in PEM. The scheme's secret encoding applies to public keys only.
    pub(crate) fn parse(kind: Asymmetric, pem: &[u8]) -> Result<Self, String> {
        const NEEDED: &str = "signing needs the private key, as PKCS#8 in PEM";
        let der = SecretEncoding::Pem.decode(pem).ok_or(NEEDED)?;
        let ecdsa = |curve| EcdsaKeyPair::from_pkcs8(curve, &der, &SystemRandom::new());
        let rsa = |padding| RsaKeyPair::from_pkcs8(&der).map(|key| Self::Rsa(key, padding));
        match kind {
            Asymmetric::Ed25519 => {
                Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der).map(Self::Ed25519)
            }
            Asymmetric::P256 => ecdsa(&ring_sig::ECDSA_P256_SHA256_FIXED_SIGNING).map(Self::Ecdsa),
            Asymmetric::P256Der => {
                ecdsa(&ring_sig::ECDSA_P256_SHA256_ASN1_SIGNING).map(Self::Ecdsa)
            }
            Asymmetric::P384 => ecdsa(&ring_sig::ECDSA_P384_SHA384_FIXED_SIGNING).map(Self::Ecdsa),
            Asymmetric::P256DerSha1 => {
                return DecodePrivateKey::from_pkcs8_der(&der)
                    .map(Self::P256Sha1)
                    .map_err(|cause| format!("{NEEDED}: {cause}"));
            }
            Asymmetric::P521 => {
                return DecodePrivateKey::from_pkcs8_der(&der)
                    .map(Self::P521)
                    .map_err(|cause| format!("{NEEDED}: {cause}"));
            }
            Asymmetric::RsaPssSha256 => rsa(&ring_sig::RSA_PSS_SHA256),
            Asymmetric::RsaPss => rsa(&ring_sig::RSA_PSS_SHA512),
            Asymmetric::RsaPkcs1 => rsa(&ring_sig::RSA_PKCS1_SHA256),
            Asymmetric::RsaPkcs1Sha512 => rsa(&ring_sig::RSA_PKCS1_SHA512),
            Asymmetric::RsaPkcs1Sha1 => return Err("RSA with SHA-1 verifies only".into()),
        }
        .map_err(|cause| format!("{NEEDED}: {cause}"))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Ed25519(key) => Some(key.sign(message).as_ref().to_vec()),
            Self::Ecdsa(key) => {
                Some(key.sign(&SystemRandom::new(), message).ok()?.as_ref().to_vec())
            }
            Self::P256Sha1(key) => {
                let signature: p256::ecdsa::Signature =
                    key.sign_prehash(Hash::Sha1.of(message).bytes()).ok()?;
                Some(signature.to_der().as_bytes().to_vec())
            }
            Self::P521(key) => {
                let signature: p521::ecdsa::Signature = key.try_sign(message).ok()?;
                Some(signature.to_bytes().to_vec())
            }
            Self::Rsa(key, padding) => {
                let mut signature = vec![0; key.public().modulus_len()];
                key.sign(*padding, &SystemRandom::new(), message, &mut signature).ok()?;
                Some(signature)
            }
        }
    }
}
