//! Reads the fields that say how a webhook names its delivery.

use super::document::{Item, Result, Table};
use super::top_level::DELIVERY_ID;
use crate::crypto::Method;
use crate::request::json::Path;
use crate::scheme::delivery_id::{Member, Variant};
use crate::scheme::{Components, Definition, DeliveryId};

/// Sets the definition's present and former ids, and its ordering key.
pub(super) fn read(root: &Table<'_>, definition: &mut Definition, body_is_raw: bool) -> Result<()> {
    let Some(first) = DELIVERY_ID.iter().find_map(|name| root.get(name)) else { return Ok(()) };
    let (variant, attempt) = (root.get("delivery_variant"), root.get("delivery_attempt"));
    let signed = definition.always_signed;
    if let Some(item) = root.get("delivery_subscription") {
        if signed.has(Components::BODY)
            || !signed.has(Components::NONCE)
            || DELIVERY_ID.iter().filter(|name| root.get(name).is_some()).count() > 1
        {
            return Err(item.error("`delivery_subscription` is for a delivery that only its signed nonce names, and whose body is not wholly signed"));
        }
        definition.delivery_id.subscription = Some(Member::Json(item.parse(Path::parse)?));
        return Ok(());
    }
    // A nonce stays bound to its first body, so a replay cannot get a new name with another body.
    let binds_body = !signed.has(Components::BODY) && signed.has(Components::NONCE);
    // Whoever has a reusable signature can send any id. With the whole body in the name, that
    // cannot make a real delivery count as a duplicate.
    if definition.is_reusable && attempt.is_none() {
        return Err(first.error("with a reusable signature, an id needs `delivery_attempt`"));
    }
    let may_be_unsigned = definition.is_reusable
        || definition.key_spec.method == Method::Token
        || binds_body && attempt.is_some();
    if !may_be_unsigned && !signed.has(Components::BODY) {
        let name = first.name;
        return Err(first.error(format!("`{name}` is read from the body, which must be signed")));
    }
    let id_member = |item: &Item<'_>| match member(item)? {
        Member::Parameter(_) if !signed.has(Components::QUERY) => {
            Err(item.error("a `parameter` is also read from the query, which must be signed"))
        }
        member => Ok(member),
    };
    let read_variant = |item: &Item<'_>| {
        let member = id_member(item)?;
        let Member::Json(path) = &member else { return Ok(Variant { member, finder: None }) };
        if item.text()?.split('.').any(|step| step == "*") {
            return Err(item.error("`delivery_variant` cannot have a `*`: use `delivery_attempt`"));
        }
        Ok(Variant { finder: path.finder().filter(|_| body_is_raw), member })
    };
    let id = DeliveryId {
        variant: root.all("delivery_variant", read_variant)?,
        variants_before: root
            .optional("delivery_variant_before", |it| Ok(it.text()?.to_owned()))?,
        required: root.all("delivery_id", id_member)?,
        attempt: root.all("delivery_attempt", member)?,
        subscription: None,
    };
    // Otherwise a replay could get a new name by moving a variant behind that member.
    if let Some(before) =
        root.get("delivery_variant_before").filter(|_| variant.is_none() || !body_is_raw)
    {
        return Err(before.error("`delivery_variant_before` needs `delivery_variant`, and {body} to be signed with no filter"));
    }
    match (variant, attempt) {
        (Some(variant), _) if !id.has_id() => {
            return Err(variant.error("`delivery_variant` needs `delivery_id`"));
        }
        (Some(variant), Some(_)) => {
            return Err(variant.error("give only one of `delivery_variant` and `delivery_attempt`"));
        }
        (_, Some(attempt)) if id.attempt.is_empty() => {
            return Err(attempt.error("`delivery_attempt` needs at least one member"));
        }
        // Otherwise a replay could get a new name by spelling the same JSON in another way.
        (_, Some(attempt)) if !body_is_raw && !may_be_unsigned => {
            return Err(
                attempt.error("`delivery_attempt` needs {body} to be signed with no filter")
            );
        }
        _ => {}
    }
    definition.delivery_id = id;
    let former =
        root.optional("former_delivery_id", |item| item.list().iter().map(id_member).collect())?;
    definition.former_delivery_ids.extend(former.map(DeliveryId::of));
    definition.ordering_key = root.all("ordering_key", |item| item.parse(Path::parse))?;
    Ok(())
}

fn member(item: &Item<'_>) -> Result<Member> {
    if item.any_table().is_err() {
        return item.parse(Path::parse).map(Member::Json);
    }
    let name = item.table(&[&["parameter"]])?.required("parameter")?;
    Ok(Member::Parameter(name.text()?.to_owned()))
}
