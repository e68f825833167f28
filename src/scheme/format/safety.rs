//! Refuses an unsafe definition, unless its `unsafe` list names the risk.

use super::analysis::{self, values};
use super::document::{Item, Result, Table};
use crate::crypto::{Hash, Method};
use crate::scheme::Components;
use crate::scheme::plan::{Atom, Case, Fields, Filter, Node, Origin, Pick, Place};

#[derive(Clone, Copy, PartialEq)]
enum Risk {
    Unsigned(Components),
    LengthExtension,
    NoGuards,
    Reusable,
    AnyReceiver,
}

const RISKS: &[(&str, Risk)] = &[
    ("unsigned-body", Risk::Unsigned(Components::BODY)),
    ("unsigned-timestamp", Risk::Unsigned(Components::TIMESTAMP)),
    ("unsigned-nonce", Risk::Unsigned(Components::NONCE)),
    ("unsigned-client-window", Risk::Unsigned(Components::WINDOW)),
    ("length-extension", Risk::LengthExtension),
    ("no-guards", Risk::NoGuards),
    ("reusable", Risk::Reusable),
    ("any-receiver", Risk::AnyReceiver),
];

/// The risks that a definition names in its `unsafe` list.
pub(super) struct AcceptedRisks(Vec<Risk>);

impl AcceptedRisks {
    pub(super) fn read(root: &Table<'_>) -> Result<Self> {
        root.all("unsafe", |item| item.parse(|name| crate::text::choose("risk", name, RISKS)))
            .map(Self)
    }

    pub(super) fn unsigned(&self) -> Components {
        self.0.iter().fold(Components::NONE, |all, risk| match risk {
            Risk::Unsigned(part) => all | *part,
            _ => all,
        })
    }

    pub(super) fn wants_guards(&self) -> bool {
        !self.0.contains(&Risk::NoGuards)
    }

    pub(super) fn is_reusable(&self) -> bool {
        self.0.contains(&Risk::Reusable)
    }

    pub(super) fn names_no_receiver(&self) -> bool {
        self.0.contains(&Risk::AnyReceiver)
    }

    fn require(&self, risk: Risk, at: &Item<'_>, danger: &str) -> Result<()> {
        if self.0.contains(&risk) {
            return Ok(());
        }
        let name = crate::text::name_of(&risk, RISKS);
        Err(at
            .error(format!("{danger}. If the sender really works so, add `unsafe = [\"{name}\"]`")))
    }

    /// `unsigned` holds the parts that the scheme uses but does not always sign.
    pub(super) fn check_coverage(&self, unsigned: Components, at: &Item<'_>) -> Result<()> {
        for (_, risk) in RISKS {
            if let Risk::Unsigned(part) = risk
                && unsigned.has(*part)
            {
                let name = part.names().concat();
                self.require(
                    *risk,
                    at,
                    &format!(
                        "the message does not always sign {{{name}}}, so anyone could change it"
                    ),
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn check_message(
        &self,
        message: &[Case],
        method: Method,
        fields: &Fields,
        at: &Item<'_>,
    ) -> Result<()> {
        for value in values(message) {
            let signature = &fields.signature.places;
            let holds_signature = match &value.atom {
                Atom::Body => signature.iter().any(|place| match (place, value.filters.first()) {
                    (Place::Json(path), Some(Filter::CompactJson(Some(left_out)))) => {
                        path.name_within(None) != Some(left_out)
                    }
                    _ => matches!(place, Place::Json(_) | Place::FormData(_)),
                }),
                Atom::Lookup(place) => signature.contains(place),
                Atom::Source(source) => {
                    source.places == *signature
                        && (source.pick == Pick::Whole || source.pick == fields.signature.pick)
                }
                _ => false,
            };
            if let Atom::Pairs(pairs) = &value.atom
                && pairs.from.iter().any(|origin| matches!(origin, Origin::Entries(_)))
                && !(signature.len() == 1
                    && !fields.signature.repeated
                    && matches!(fields.signature.pick, Pick::Entry { name: Some(_), .. }))
            {
                return Err(
                    at.error("`entries:` needs a signature that is a named `entry` in one place")
                );
            }
            if holds_signature {
                return Err(at.error(format!(
                    "{{{}}} holds the signature, which cannot sign itself",
                    value.label
                )));
            }
            if value.filters.iter().any(|filter| matches!(filter, Filter::Hmac(..))) {
                return Err(at.error("the `hmac` filter is for passphrases and handshakes: `algorithm` signs the message, and `steps` in [secret] derive its key"));
            }
        }
        let Method::Hash(hash) = method else { return Ok(()) };
        for case in message {
            if !analysis::covers(&case.nodes, fields).has(Components::SECRET) {
                return Err(
                    at.error("a plain hash with no {secret} in its message can be made by anyone")
                );
            }
            if !ends_in_secret(&case.nodes, fields) && hash != Hash::Sha384 {
                let danger = "a plain hash that does not end in {secret} lets anyone add to a signed message";
                self.require(Risk::LengthExtension, at, danger)?;
            }
        }
        Ok(())
    }
}

/// Whether the last value is the secret, or a digest of something that contains the secret.
fn ends_in_secret(nodes: &[Node], fields: &Fields) -> bool {
    let Some(last @ Node::Value(value)) = nodes.iter().rfind(|node| matches!(node, Node::Value(_)))
    else {
        return false;
    };
    match &value.atom {
        _ if value.filters.iter().any(|filter| matches!(filter, Filter::Hash(_))) => {
            analysis::covers(std::slice::from_ref(last), fields).has(Components::SECRET)
        }
        Atom::Group(inner) => ends_in_secret(inner, fields),
        atom => matches!(atom, Atom::Secret),
    }
}
