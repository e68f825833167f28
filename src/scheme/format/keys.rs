//! Reads what a file says about keys: `algorithm`, `[secret]` and `[certificate]`.

use super::document::{Item, Result, Table};
use super::params::invalid_param;
#[cfg(feature = "public-key")]
use super::{fields, templates::Templates};
#[cfg(feature = "public-key")]
use crate::crypto::{CertificateRules, KeyRole, read_certificates};
use crate::crypto::{Hash, KeyFilter, KeySpec, Method, SecretEncoding};
#[cfg(feature = "public-key")]
use crate::scheme::plan::Source;
use crate::text;

/// Sets `alg` or `secret_encoding`. It returns `false` if `name` is neither.
pub(super) fn set_key_param(
    key_spec: &mut KeySpec,
    name: &str,
    value: &str,
) -> std::result::Result<bool, String> {
    match name {
        "alg" => *key_spec = key_spec.narrowed_to(Method::from_name(value)?),
        "secret_encoding" => {
            let encoding = text::choose(name, value, SecretEncoding::NAMES)?;
            // A prefix only marks off an encoded key. A sender that uses the text may keep it.
            key_spec.may_be_text |= encoding == SecretEncoding::Utf8 && key_spec.prefix.is_some();
            key_spec.encoding = Some(encoding);
        }
        _ => return Ok(false),
    }
    Ok(true)
}

pub(super) fn key_spec(root: &Table<'_>, params: &[(String, String)]) -> Result<KeySpec> {
    let field = root.required("algorithm")?;
    let methods = root.all("algorithm", |item| item.parse(Method::from_name))?;
    let (first, others) =
        methods.split_first().ok_or_else(|| field.error("`algorithm` is empty"))?;
    // A key's type tells those apart. Nothing would tell a shared secret from a public key.
    if !others.is_empty() && !methods.iter().all(|method| method.is_asymmetric()) {
        return Err(field.error("several algorithms must all be for public keys"));
    }
    let mut key_spec = KeySpec { other_methods: others.to_vec(), ..KeySpec::new(*first) };
    let fields: &[&str] = &["encoding", "prefix", "filter", "key", "steps", "or_text"];
    if let Some(secret) = root.optional("secret", |item| item.table(&[fields]))? {
        key_spec.encoding =
            secret.optional("encoding", |item| item.supported(SecretEncoding::NAMES))?;
        key_spec.prefix = secret.optional("prefix", Item::text)?.map(Into::into);
        key_spec.may_be_text = secret.flag("or_text")?;
        key_spec.filter = secret.optional("filter", |item| filter(item, *first))?;
    }
    for (name, value) in params {
        set_key_param(&mut key_spec, name, value).map_err(invalid_param)?;
    }
    let for_public_keys = ["certificate", "key_url", "published_keys"];
    match for_public_keys.into_iter().find_map(|name| root.get(name)) {
        Some(item) if !key_spec.method.is_asymmetric() => {
            Err(item.error(format!("[{}] needs an algorithm for public keys", item.name)))
        }
        _ => Ok(key_spec),
    }
}

fn filter(item: &Item<'_>, method: Method) -> Result<KeyFilter> {
    if !matches!(method, Method::Hmac(_) | Method::Hash(_)) {
        return Err(item.error("a `filter` is for the secret of an HMAC or a hash"));
    }
    let hashes = Hash::NAMES.iter().map(|(name, hash)| (*name, KeyFilter::Hash(*hash)));
    let cases = [("upper", KeyFilter::Upper), ("lower", KeyFilter::Lower)];
    item.choice(&cases.into_iter().chain(hashes).collect::<Vec<_>>())
}

/// Reads `[certificate]`. If requests bring their chain, it gives that field, and makes the secret a root.
#[cfg(feature = "public-key")]
pub(super) fn certificate<'a>(
    item: &Item<'a>,
    templates: &Templates<'a>,
    key_spec: &mut KeySpec,
) -> Result<(CertificateRules, Option<Source>)> {
    let names =
        ["chain", "root", "intermediates", "common_name", "extensions", "issuer_extensions"];
    let table = item.table(&[&names])?;
    let certificates = |name| {
        let read = |item: &Item<'a>| match &*templates.fixed_text(item)? {
            "" => Ok(Vec::new()),
            pem => read_certificates(pem.as_bytes())
                .map_err(|it| invalid_param(format!("`{name}` {it}"))),
        };
        table.optional(name, read).map(Option::unwrap_or_default)
    };
    let oid = |item: &Item<'_>| {
        item.parse(|text| text.parse().map_err(|_| format!("{} is not an OID", text::quoted(text))))
    };
    let mut rules = CertificateRules::default();
    (rules.roots, rules.intermediates) = (certificates("root")?, certificates("intermediates")?);
    rules.common_names = table.all("common_name", |item| templates.fixed_text(item))?;
    rules.extensions = table.all("extensions", oid)?;
    rules.issuer_extensions = table.all("issuer_extensions", oid)?;
    let chain = table.optional("chain", |item| fields::source(&item.table(&[fields::SOURCE])?))?;
    if chain.is_some() {
        key_spec.role = KeyRole::Certifies;
    }
    match (&chain, table.get("root"), table.get("issuer_extensions")) {
        (Some(_), Some(root), _) => Err(root.error("with `chain`, the root is the key's secret")),
        (None, None, Some(item)) => Err(item.error("`issuer_extensions` needs `root` or `chain`")),
        _ => Ok((rules, chain)),
    }
}
