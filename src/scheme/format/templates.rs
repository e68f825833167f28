//! Compiles a template, and the parts that it refers to, into a flat list of cases.

use std::cell::{Cell, RefCell};

use super::document::{Item, Result, Table, header_name};
use super::fields::{SOURCE, conditions, place, source};
use super::filters;
use super::params::Params;
use super::syntax::{self, Call, Piece};
use crate::crypto::{Encoding, Hash};
use crate::request::json;
use crate::scheme::plan::{Atom, Case, Decode, Filter, Node, Origin, Pairs, Sort, Source, Value};
use crate::scheme::{Components, Need};
use crate::text;

/// These limits keep the result small. The cases of nested parts multiply, so a short file could
/// otherwise expand without bound.
const MAX_CASES: usize = 128;
const MAX_PLACEHOLDERS: usize = 512;
const MAX_DEPTH: usize = 8;

/// Each built-in placeholder, with the credential that the file must declare in order to use it.
const ATOMS: &[(&str, Atom, Components)] = &[
    ("method", Atom::Method, Components::NONE),
    ("protocol", Atom::Protocol, Components::NONE),
    ("host", Atom::Host, Components::NONE),
    ("hostname", Atom::Hostname, Components::NONE),
    ("origin", Atom::Origin, Components::NONE),
    ("url", Atom::Url, Components::NONE),
    ("path", Atom::Path, Components::NONE),
    ("query", Atom::Query, Components::NONE),
    ("target", Atom::Target, Components::NONE),
    ("body", Atom::Body, Components::NONE),
    ("secret", Atom::Secret, Components::NONE),
    ("passphrase", Atom::Passphrase, Components::NONE),
    ("key_id", Atom::KeyId, Components::KEY_ID),
    ("timestamp", Atom::Timestamp, Components::TIMESTAMP),
    ("nonce", Atom::Nonce, Components::NONCE),
    ("client_window", Atom::Window, Components::WINDOW),
    ("name", Atom::Name, Components::NONE),
    ("value", Atom::PairValue, Components::NONE),
];

pub(super) struct Templates<'a> {
    parts: Vec<Item<'a>>,
    used: RefCell<Vec<&'a str>>,
    params: &'a Params<'a>,
    /// An optional parameter that is not set, and that a template has used.
    unset_param: Cell<Option<&'a str>>,
    carried: Cell<Components>,
    /// The hash that the `hmac` filter uses.
    hash: Hash,
    placeholders: Cell<usize>,
}

#[derive(Clone, Copy, Default)]
struct Scope {
    depth: usize,
    in_pair: bool,
}

impl<'a> Templates<'a> {
    pub(super) fn new(
        root: &Table<'a>,
        params: &'a Params<'a>,
        carried: Components,
        hash: Hash,
    ) -> Result<Self> {
        let parts: Vec<_> =
            root.optional("parts", Item::any_table)?.iter().flat_map(Table::items).collect();
        // `{protocol}` came after the first release, so a file may have a part of that name.
        let is_taken = |name| name != "protocol" && ATOMS.iter().any(|atom| atom.0 == name);
        if let Some(part) = parts.iter().find(|part| is_taken(part.name)) {
            return Err(
                part.error(format!("`{}` is built in: give the part another name", part.name))
            );
        }
        let (used, unset_param, placeholders) = Default::default();
        Ok(Self { parts, used, params, unset_param, carried: carried.into(), hash, placeholders })
    }

    /// Lets the templates from here on use `{key_id}`, which in a handshake is the key's own id.
    pub(super) fn allow_key_id(&self) {
        self.carried.set(self.carried.get() | Components::KEY_ID);
    }

    /// Also gives an optional parameter that is not set, if `compile` used one.
    pub(super) fn noting_unset<T>(&self, compile: impl FnOnce() -> T) -> (T, Option<String>) {
        self.unset_param.set(None);
        (compile(), self.unset_param.take().map(str::to_owned))
    }

    /// The text of a template that has nothing but parameters in it.
    pub(super) fn fixed_text(&self, item: &Item<'a>) -> Result<String> {
        match &self.compile_text(item.text()?, item)?[..] {
            [Case { nodes, .. }] if nodes.is_empty() => Ok(String::new()),
            [Case { nodes, .. }] if let [Node::Text(text)] = &nodes[..] => Ok(text.clone()),
            _ => Err(item.error(format!("`{}` can have only text and {{param:NAME}}", item.name))),
        }
    }

    /// A template that is only a parameter gives one for each of its values. Any other gives itself.
    pub(super) fn alternatives(&self, item: &Item<'a>) -> Result<Vec<Vec<Case>>> {
        let template = item.text()?;
        if let Ok([Piece::Placeholder(name, calls)]) = syntax::parse(template).as_deref()
            && let Some(Ok(param)) = param_name(name).map(|name| self.params.get(name))
            && calls.is_empty()
            && param.values.len() > 1
        {
            return Ok(param.values.iter().map(|value| text_case(value.clone())).collect());
        }
        Ok(vec![self.compile_text(template, item)?])
    }

    /// A parameter that is not set is empty. A layer does not start without one that is required.
    fn param(&self, name: &str) -> std::result::Result<Vec<Case>, String> {
        let param = self.params.get(name)?;
        if param.values.is_empty() && param.need != Need::Required {
            self.unset_param.set(Some(param.name));
        }
        match &param.values[..] {
            [_, _, ..] => Err(format!("the list `{name}` can only be all of a rule's `equals`")),
            values => Ok(text_case(values.concat())),
        }
    }

    /// Refuses a part that no template uses, because it was probably meant to be signed.
    pub(super) fn check_all_used(&self) -> Result<()> {
        match self.parts.iter().find(|part| !self.used.borrow().contains(&part.name)) {
            Some(part) => {
                Err(part.error(format!("no template uses the part {}", text::quoted(part.name))))
            }
            None => Ok(()),
        }
    }

    /// Compiles a template, an array of cases, or a table of pairs.
    pub(super) fn compile(&self, item: &Item<'a>) -> Result<Vec<Case>> {
        self.expand(item, Scope::default())
    }

    pub(super) fn compile_text(&self, template: &str, at: &Item<'a>) -> Result<Vec<Case>> {
        self.template(template, at, Scope::default())
    }

    fn expand(&self, item: &Item<'a>, scope: Scope) -> Result<Vec<Case>> {
        if scope.depth == MAX_DEPTH {
            return Err(item.error(format!(
                "parts refer to each other in a circle, or over {MAX_DEPTH} deep"
            )));
        }
        let scope = Scope { depth: scope.depth + 1, ..scope };
        if item.is_text() {
            return self.template(item.text()?, item, scope);
        }
        if !item.is_list() {
            let atom = match source_in(item)? {
                Some(source) => Atom::Source(source.into()),
                None => Atom::Pairs(Box::new(self.pairs(item, scope)?)),
            };
            return Ok(vec![Case { when: Vec::new(), nodes: vec![node(value(item.name, atom))] }]);
        }
        let (mut cases, list) = (Vec::new(), item.list());
        for (index, case) in list.iter().enumerate() {
            let table = case.table(&[&["when", "text"]])?;
            let when = table.optional("when", conditions)?.unwrap_or_default();
            if when.is_empty() != (index + 1 == list.len()) {
                return Err(table.error("every case needs a `when` but the last, which has none"));
            }
            let first = Case { when, nodes: Vec::new() };
            cases.extend(product(&[first], &self.expand(&table.required("text")?, scope)?, item)?);
        }
        if cases.is_empty() {
            Err(item.error("there are no cases"))
        } else {
            product(&[Case::default()], &cases, item)
        }
    }

    fn template(&self, template: &str, at: &Item<'a>, scope: Scope) -> Result<Vec<Case>> {
        let mut cases = vec![Case::default()];
        for piece in syntax::parse(template).map_err(|message| at.error(message))? {
            let next = match piece {
                Piece::Text(text) => text_case(text),
                Piece::Placeholder(name, calls) => self.placeholder(name, &calls, at, scope)?,
            };
            cases = product(&cases, &next, at)?;
        }
        Ok(cases)
    }

    fn placeholder(
        &self,
        name: &str,
        calls: &[Call<'_>],
        at: &Item<'a>,
        scope: Scope,
    ) -> Result<Vec<Case>> {
        self.placeholders.set(self.placeholders.get() + 1);
        if self.placeholders.get() > MAX_PLACEHOLDERS {
            return Err(at.error(format!(
                "the templates have over {MAX_PLACEHOLDERS} placeholders once parts are filled in"
            )));
        }
        let filtered = |value| {
            filters::apply(value, calls, self.hash).map(node).map_err(|message| at.error(message))
        };
        let mut cases = match (self.parts.iter().find(|part| part.name == name), param_name(name)) {
            (Some(part), _) => {
                self.used.borrow_mut().push(part.name);
                self.expand(part, scope)?
            }
            (None, Some(param)) => self.param(param).map_err(|message| at.error(message))?,
            (None, None) => {
                let atom = self.atom(name, scope).map_err(|message| at.error(message))?;
                return Ok(vec![Case {
                    when: Vec::new(),
                    nodes: vec![filtered(value(name, atom))?],
                }]);
            }
        };
        for case in cases.iter_mut().filter(|_| !calls.is_empty()) {
            case.nodes = vec![filtered(as_one(name, &case.nodes))?];
        }
        Ok(cases)
    }

    fn atom(&self, name: &str, scope: Scope) -> std::result::Result<Atom, String> {
        if let Some((kind, argument)) = name.split_once(':') {
            let unknown = || {
                Err(text::unsupported("place", kind, ["header", "query", "form", "json", "param"]))
            };
            return place(kind.trim(), argument.trim()).unwrap_or_else(unknown).map(Atom::Lookup);
        }
        match ATOMS.iter().find(|atom| atom.0 == name) {
            Some((_, Atom::Name | Atom::PairValue, _)) if !scope.in_pair => {
                Err(format!("{{{name}}} belongs in the `each` of a table of pairs"))
            }
            Some((_, atom, needs)) if self.carried.get().has(*needs) => Ok(atom.clone()),
            Some(_) => Err(format!("{{{name}}} needs a [{name}] table that says where it travels")),
            None => {
                let known =
                    ATOMS.iter().map(|atom| atom.0).chain(self.parts.iter().map(|part| part.name));
                Err(text::unsupported("placeholder", name, known))
            }
        }
    }

    /// `listed:NAME` means the part of that name if there is one that reads a value, and otherwise a header.
    fn origin(&self, item: &Item<'a>) -> Result<Origin> {
        let name = item.text()?.strip_prefix("listed:");
        if let Some(part) = self.parts.iter().find(|part| Some(part.name) == name)
            && let Some(list) = source_in(part)?
        {
            self.used.borrow_mut().push(part.name);
            return Ok(Origin::ListedIn(list.into()));
        }
        item.parse(origin)
    }

    fn pairs(&self, item: &Item<'a>, scope: Scope) -> Result<Pairs> {
        const DECODES: &[(&str, Decode)] =
            &[("form", Decode::Form), ("percent", Decode::Percent), ("none", Decode::None)];
        const SORTS: &[(&str, Sort)] = &[
            ("name", Sort::Name),
            ("name-value", Sort::NameThenValue),
            ("encoded", Sort::Encoded),
            ("text", Sort::Text),
            ("none", Sort::None),
        ];
        let table = item.table(&[&[
            "pairs",
            "usual_list",
            "add",
            "except",
            "decode",
            "sort",
            "unique",
            "skip_empty",
            "merge",
            "nested",
            "each",
            "join",
        ]])?;
        if scope.in_pair {
            return Err(item
                .error(text::beyond_the_format("a table of pairs cannot be used within another")));
        }
        let flat = |template: &str, at: &Item<'a>| match self
            .template(template, at, Scope { in_pair: true, ..scope })?
            .as_slice()
        {
            [only] => Ok(only.nodes.clone()),
            _ => Err(at.error(text::beyond_the_format(
                "a template within a table of pairs cannot have cases",
            ))),
        };
        let added = table.optional("add", Item::any_table)?;
        let add = added
            .iter()
            .flat_map(Table::items)
            .map(|item| Ok((item.name.to_owned(), flat(item.text()?, &item)?)));
        let sort = table.optional("sort", |item| item.choice(SORTS))?.unwrap_or(Sort::Name);
        if table.flag("unique")? && sort != Sort::NameThenValue {
            return Err(table.required("unique")?.error("`unique` needs `sort = \"name-value\"`"));
        }
        if let Some(merge) = table.get("merge").filter(|_| sort != Sort::Name) {
            return Err(merge.error("`merge` needs `sort = \"name\"`"));
        }
        Ok(Pairs {
            merge: table.optional("merge", Item::text)?.map(str::to_owned),
            nested: table.flag("nested")?,
            from: table
                .required("pairs")?
                .list()
                .iter()
                .map(|item| self.origin(item))
                .collect::<Result<_>>()?,
            usual_list: table.optional("usual_list", Item::text)?.map(str::to_owned),
            add: add.collect::<Result<_>>()?,
            except: table.all("except", |name| Ok(name.text()?.to_owned()))?,
            decode: table.optional("decode", |item| item.choice(DECODES))?.unwrap_or(Decode::Form),
            sort,
            unique: table.flag("unique")?,
            skip_empty: table.flag("skip_empty")?,
            each: flat(
                &table.text_or("each", "{name}={value}")?,
                &table.get("each").unwrap_or(*item),
            )?,
            join: table.text_or("join", "&")?,
            guarded_assign: None,
        })
    }
}

/// The source that a part is, if it is a table that names a place.
fn source_in(item: &Item<'_>) -> Result<Option<Source>> {
    let places = ["header", "query", "form", "form_data", "json", "claim", "token_header"];
    let has = |name| item.any_table().is_ok_and(|table| table.get(name).is_some());
    let is_source = !has("pairs") && places.into_iter().any(has);
    is_source.then(|| source(&item.table(&[SOURCE])?)).transpose()
}

fn origin(text: &str) -> std::result::Result<Origin, String> {
    match text.split_once(':').unwrap_or((text, "")) {
        ("query", "") => Ok(Origin::Query),
        ("form", "") => Ok(Origin::Form),
        ("json", "") => Ok(Origin::Json(None)),
        ("json", path) => json::Path::parse(path).map(|path| Origin::Json(Some(path))),
        ("headers", start) => header_name(start).map(|start| Origin::Headers(start.to_string())),
        ("listed", list) => header_name(list).map(Origin::Listed),
        ("entries", start) if !start.is_empty() => Ok(Origin::Entries(start.to_owned())),
        _ => Err(text::unsupported(
            "source of pairs",
            text,
            ["query", "form", "json", "headers:PREFIX", "listed:HEADER", "entries:PREFIX"],
        )),
    }
}

/// The name in `param:NAME`.
fn param_name(placeholder: &str) -> Option<&str> {
    placeholder.split_once(':').filter(|(kind, _)| kind.trim() == "param").map(|it| it.1.trim())
}

fn text_case(text: String) -> Vec<Case> {
    vec![Case { when: Vec::new(), nodes: vec![Node::Text(text)] }]
}

/// The message of a JWS. `payload` is that of a detached one.
pub(super) fn token_message(payload: Option<Vec<Case>>) -> Vec<Case> {
    let token = || node(value("token", Atom::Token));
    let Some(payload) = payload else {
        return vec![Case { when: Vec::new(), nodes: vec![token()] }];
    };
    let with_token = |Case { when, nodes }| {
        let encoded =
            Value { filters: vec![Filter::Text(Encoding::Base64Url)], ..as_one("payload", &nodes) };
        Case { when, nodes: vec![token(), node(encoded)] }
    };
    payload.into_iter().map(with_token).collect()
}

/// The nodes as one value, to which filters can be added.
fn as_one(label: &str, nodes: &[Node]) -> Value {
    match nodes {
        [Node::Value(only)]
            if only.filters.is_empty() && only.prefix.is_empty() && only.suffix.is_empty() =>
        {
            (**only).clone()
        }
        nodes => value(label, Atom::Group(nodes.to_vec())),
    }
}

fn value(label: &str, atom: Atom) -> Value {
    let (prefix, suffix) = Default::default();
    Value { label: label.to_owned(), atom, filters: Vec::new(), prefix, suffix, guards: Vec::new() }
}

fn node(value: Value) -> Node {
    Node::Value(Box::new(value))
}

/// Joins each of `firsts` with each of `seconds`. The order is such that the first joined case that
/// matches a request is made of the first match in each list.
fn product(firsts: &[Case], seconds: &[Case], at: &Item<'_>) -> Result<Vec<Case>> {
    if firsts.len() * seconds.len() > MAX_CASES {
        return Err(
            at.error(text::beyond_the_format(&format!("the cases multiply to over {MAX_CASES}")))
        );
    }
    let join = |first: &Case, second: &Case| {
        let mut case = first.clone();
        case.when.extend_from_slice(&second.when);
        for node in &second.nodes {
            match (case.nodes.last_mut(), node) {
                (Some(Node::Text(text)), Node::Text(more)) => text.push_str(more),
                _ => case.nodes.push(node.clone()),
            }
        }
        case
    };
    Ok(firsts.iter().flat_map(|first| seconds.iter().map(|second| join(first, second))).collect())
}
