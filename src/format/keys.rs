//! Secrets, and the keys that they stand for.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use hmac::{Hmac, KeyInit, Mac};
use rand::distr::{Alphanumeric, SampleString};
use secrecy::{ExposeSecret, SecretSlice, SecretString};

use crate::basics::time::WallTime;

const LEAST_LENGTH: usize = 16;
const ADVISED_LENGTH: usize = 36;

pub(super) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SecretRule {
    /// The text is the key, whatever it starts with: that is all the vendor's receivers know.
    Plain,
    /// As `Plain`, in a header that has room for the previous secret's signature too.
    PlainOverlapping,
    /// `whsec_` and `whsk_` mark encoded keys.
    Standard { required: bool },
    /// An optional token of any length, sent in the URL.
    Token,
}

impl SecretRule {
    pub fn is_required(self) -> bool {
        matches!(self, Self::Plain | Self::PlainOverlapping | Self::Standard { required: true })
    }

    /// Whether a request can carry the signatures of two secrets.
    pub fn overlaps(self) -> bool {
        matches!(self, Self::PlainOverlapping | Self::Standard { .. })
    }

    pub fn generate(self) -> String {
        match self {
            Self::Standard { .. } => format!("whsec_{}", BASE64.encode(rand::random::<[u8; 32]>())),
            Self::PlainOverlapping => format!("whsec_{}", random_text(42)),
            Self::Plain | Self::Token => random_text(48),
        }
    }

    /// What `check` says about a secret that is valid, but could be better.
    pub fn advice(self, key: &Key) -> impl Iterator<Item = &'static str> {
        let short = self != Self::Token && key.text().chars().count() < ADVISED_LENGTH;
        let raw = matches!((self, &key.material), (Self::Standard { .. }, Material::Text));
        let short = short.then_some("is short; use 36 characters or more, as a generated secret has");
        stray_text(key.text()).into_iter().chain(short).chain(raw.then_some(
            "does not start with whsec_, so give the receiver's Standard Webhooks library \
             `whsec_` followed by the secret in base64",
        ))
    }
}

/// What was probably copied along with a secret, and now counts as part of it.
pub fn stray_text(secret: &str) -> Option<&'static str> {
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}');
    let is_quoted = ['"', '\''].iter().any(|quote| secret.starts_with(*quote) && secret.ends_with(*quote));
    let is_assignment = secret.split_once('=').is_some_and(|(name, value)| {
        name.to_lowercase().trim_end().ends_with("secret") && !value.trim_matches('=').is_empty()
    });
    if secret.starts_with(is_blank) || secret.ends_with(is_blank) {
        Some("starts or ends with white space, which counts as part of it; remove that")
    } else if secret.contains('\n') {
        Some("has several lines, which all count as part of it; keep the secret alone")
    } else if is_quoted {
        Some("is in quotation marks, which count as part of it; remove them")
    } else if is_assignment {
        Some("starts with a name and `=`, which count as part of it; keep the secret alone")
    } else {
        None
    }
}

pub fn random_text(length: usize) -> String {
    Alphanumeric.sample_string(&mut rand::rng(), length)
}

/// A new Ed25519 secret, and its public key.
pub fn new_signing_key() -> (String, String) {
    let key = SigningKey::from_bytes(&rand::random());
    (format!("whsk_{}", BASE64.encode(key.to_keypair_bytes())), public_text(&key))
}

fn public_text(key: &SigningKey) -> String {
    format!("whpk_{}", BASE64.encode(key.verifying_key()))
}

pub struct Key {
    text: SecretString,
    material: Material,
}

enum Material {
    Text,
    Decoded(SecretSlice<u8>),
    Signing(Box<SigningKey>),
    Verifying(Box<VerifyingKey>),
}

impl Key {
    pub fn new(text: SecretString, rule: SecretRule) -> Result<Self, &'static str> {
        let exposed = text.expose_secret();
        let decoded = |encoded| {
            BASE64.decode(encoded).map_err(|_| match exposed.contains(char::is_whitespace) {
                true => "what follows its prefix is not base64, since it has white space; remove that",
                false => "what follows its prefix is not base64",
            })
        };
        let material = match (rule, exposed.split_once('_')) {
            _ if exposed.is_empty() => return Err("it is empty"),
            (SecretRule::Token, _) => Material::Text,
            _ if exposed.chars().count() < LEAST_LENGTH => {
                return Err("it needs at least 16 characters, as a generated secret has");
            }
            (SecretRule::Standard { .. }, Some(("whsec", key))) => Material::Decoded(decoded(key)?.into()),
            (SecretRule::Standard { .. }, Some(("whsk", key))) => {
                let bytes = decoded(key)?;
                let pair = bytes
                    .as_slice()
                    .try_into()
                    .ok()
                    .and_then(|pair| SigningKey::from_keypair_bytes(pair).ok());
                let key = pair.or_else(|| SigningKey::try_from(&*bytes).ok());
                Material::Signing(
                    key.ok_or("a whsk_ key is an Ed25519 seed followed by its public key")?.into(),
                )
            }
            (SecretRule::Standard { .. }, Some(("whpk", _))) => {
                return Err("whpk_ is the public key, for the receiver; signing needs the whsk_ key");
            }
            _ => Material::Text,
        };
        Ok(Self { text, material })
    }

    /// As [`Self::new`], but a public key will do.
    pub fn for_receiver(text: SecretString, rule: SecretRule) -> Result<Self, &'static str> {
        let Some(encoded) = text.expose_secret().strip_prefix("whpk_") else { return Self::new(text, rule) };
        let key = BASE64.decode(encoded).ok().and_then(|bytes| VerifyingKey::try_from(&*bytes).ok());
        Ok(Self { material: Material::Verifying(key.ok_or("it is not an Ed25519 public key")?.into()), text })
    }

    pub fn text(&self) -> &str {
        self.text.expose_secret()
    }

    pub fn public_key(&self) -> Option<String> {
        if let Material::Signing(key) = &self.material { Some(public_text(key)) } else { None }
    }

    pub(super) fn hmac_sha256(&self, parts: &[&[u8]]) -> [u8; 32] {
        self.mac::<Hmac<sha2::Sha256>>(parts).finalize().into_bytes().into()
    }

    pub(super) fn hmac_sha1(&self, parts: &[&[u8]]) -> [u8; 20] {
        self.mac::<Hmac<sha1::Sha1>>(parts).finalize().into_bytes().into()
    }

    fn mac<M: Mac + KeyInit>(&self, parts: &[&[u8]]) -> M {
        let key = match &self.material {
            Material::Decoded(bytes) => bytes.expose_secret(),
            _ => self.text().as_bytes(),
        };
        let mut mac = M::new_from_slice(key).expect("HMAC takes a key of any length");
        parts.iter().for_each(|part| mac.update(part));
        mac
    }

    /// Whether signing a body of this size costs about as little as it does with a usual secret.
    pub fn signs_quickly(&self, body_size: usize) -> bool {
        match self.material {
            // Ed25519 goes through the body twice, with a slower hash.
            Material::Signing(_) => body_size <= 8 << 10,
            // HMAC hashes a long key anew each time.
            _ => self.text().len() <= 1 << 10,
        }
    }

    /// `None` unless this is an Ed25519 secret.
    pub(super) fn sign_ed25519(&self, parts: &[&[u8]]) -> Option<[u8; 64]> {
        let Material::Signing(key) = &self.material else { return None };
        Some(key.sign(&parts.concat()).to_bytes())
    }

    /// `None` unless this is either half of an Ed25519 key.
    pub(super) fn verify_ed25519(&self, parts: &[&[u8]], signature: &[u8]) -> Option<bool> {
        let key = match &self.material {
            Material::Signing(key) => key.verifying_key(),
            Material::Verifying(key) => **key,
            Material::Text | Material::Decoded(_) => return None,
        };
        Some(
            Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify_strict(&parts.concat(), &signature).is_ok()),
        )
    }
}

#[derive(Default)]
pub struct Keys {
    pub current: Option<Key>,
    pub previous: Option<Key>,
    pub previous_until: Option<WallTime>,
    /// Secrets before the previous one, each with the time at which it stops signing.
    pub earlier: Vec<(Key, WallTime)>,
}

impl Keys {
    pub fn in_force(&self, at: WallTime) -> impl Iterator<Item = &Key> {
        let previous = self.previous.as_ref().filter(|_| self.previous_until.is_none_or(|until| at < until));
        let earlier = self.earlier.iter().filter(move |(_, until)| at < *until).map(|(key, _)| key);
        self.current.iter().chain(previous).chain(earlier)
    }

    /// Also those that sign no more.
    pub fn all(&self) -> impl Iterator<Item = &Key> {
        self.current.iter().chain(&self.previous).chain(self.earlier.iter().map(|(key, _)| key))
    }
}
