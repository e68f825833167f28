//! The modules keep the order that `docs/development.md` gives, and no files form a circle.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

/// Each may use only those before it. Modules that are not listed serve all, and use none of these.
const ORDER: [&str; 19] = [
    "crypto",
    "request",
    "scheme",
    "samples",
    "rate",
    "keys",
    "store",
    "issued",
    "verify",
    "sign",
    "published",
    "diagnose",
    "layer",
    "inbox",
    "testing",
    "console",
    "vendors",
    "swagger",
    "internal",
];

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|ending| ending == "rs")).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

#[test]
fn each_module_uses_only_those_above_it() {
    let root = std::fs::read_to_string("src/lib.rs").unwrap();
    let rank = |module: &str| ORDER.iter().position(|known| *known == module);
    // The crate's root re-exports names, and using one counts as using its module.
    let mut rank_of: HashMap<&str, _> = ORDER.iter().map(|name| (*name, rank(name))).collect();
    for export in root.split("pub use ").skip(1) {
        let mut names = words(export.split(';').next().unwrap());
        let module = rank(names.next().unwrap());
        rank_of.extend(names.map(|name| (name, module)));
    }
    let mut uses = 0;
    for path in rust_files(Path::new("src")) {
        let module = path.iter().nth(1).unwrap().to_str().unwrap().trim_end_matches(".rs");
        let text = std::fs::read_to_string(&path).unwrap();
        let code: String = text.lines().filter(|line| !line.trim().starts_with("//")).collect();
        assert!(!code.contains("#[path"), "{path:?} includes a file by path");
        for rest in code.split("crate::").skip(1).filter(|_| module != "bin") {
            let list = rest.strip_prefix('{').and_then(|list| list.split('}').next());
            let names: Vec<_> =
                list.map_or_else(|| words(rest).take(1).collect(), |it| words(it).collect());
            for name in names {
                let used = rank_of.get(name).copied().flatten();
                assert!(used <= rank(module), "{path:?} uses {name}");
                uses += usize::from(used.is_some());
            }
        }
    }
    assert!(uses > 100, "{uses}");
}

type Module = Vec<String>;

/// One file's code, without its comments and its tests.
struct File {
    code: String,
    /// The path of each name that it imports or passes on.
    imports: Vec<Module>,
}

/// The paths in a tree such as `a::{b, c::{self, d}}`.
fn paths(tree: &str) -> Vec<Module> {
    let (mut all, mut path, mut starts) = (Vec::new(), Module::new(), vec![0]);
    let mut has_name = false;
    for piece in format!("{tree},").split_inclusive(['{', '}', ',']) {
        let names = words(piece.split(" as ").next().unwrap()).map(str::to_owned);
        names.for_each(|name| (has_name, ()) = (true, path.push(name)));
        if piece.ends_with('{') {
            starts.push(path.len());
        } else {
            all.extend(has_name.then(|| path.clone()));
            starts.truncate(starts.len() - usize::from(piece.ends_with('}')));
            path.truncate(*starts.last().unwrap());
        }
        has_name = false;
    }
    all
}

fn files(root: &str) -> BTreeMap<Module, File> {
    let read = |path: PathBuf| {
        let within = path.strip_prefix(root).unwrap().with_extension("");
        let mut module: Module = within.iter().map(|it| it.to_str().unwrap().to_owned()).collect();
        module.pop_if(|last| ["mod", "lib", "main"].contains(&&**last));
        let text = std::fs::read_to_string(&path).unwrap();
        let lines = text.split("\nmod tests {").next().unwrap().lines();
        let code: Vec<_> = lines.map(str::trim).filter(|line| !line.starts_with("//")).collect();
        let (mut code, mut imports) = (format!("\n{}", code.join("\n")), Vec::new());
        for start in ["use ", "pub use ", "pub(crate) use ", "pub(super) use "] {
            while let Some(at) = code.find(&format!("\n{start}")) {
                let end = at + code[at..].find(';').unwrap();
                let found = paths(&code[at + 1 + start.len()..end]);
                imports.extend(found);
                code.replace_range(at..end, "");
            }
        }
        (module, File { code, imports })
    };
    let is_wanted = |module: &Module| !module.iter().any(|name| name == "tests" || name == "bin");
    rust_files(Path::new(root)).into_iter().map(read).filter(|(it, _)| is_wanted(it)).collect()
}

/// The file that defines what `path` names in `from`, unless that is in another crate.
fn definer(files: &BTreeMap<Module, File>, from: &Module, path: &[String]) -> Option<Module> {
    let mut at = from.clone();
    for (index, name) in path.iter().enumerate() {
        let child = [&at[..], std::slice::from_ref(name)].concat();
        match &**name {
            "crate" => at.clear(),
            "super" => drop(at.pop()),
            "self" => {}
            _ if files.contains_key(&child) => at = child,
            _ if index == 0 => return None,
            _ => {
                let import = files[&at].imports.iter().find(|it| it.last() == Some(name));
                return import.map_or(Some(at.clone()), |path| definer(files, &at, path));
            }
        }
    }
    Some(at)
}

/// Each group of files that import one another in a circle.
fn circles(files: &BTreeMap<Module, File>) -> BTreeSet<Vec<String>> {
    let mut imported = BTreeMap::new();
    for (module, File { code, imports }) in files {
        // A name that is only passed on is not used.
        let mut used = Vec::new();
        let texts = code.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':');
        for path in texts.map(|text| words(text).map(str::to_owned).collect::<Module>()) {
            let is_named = |it: &&Module| it.iter().rfind(|name| *name != "self") == path.first();
            match imports.iter().find(is_named) {
                Some(start) => used.push([start, &path[1..]].concat()),
                None if path.len() > 1 => used.push(path),
                None => {}
            }
        }
        let found = used.iter().filter_map(|path| definer(files, module, path));
        imported.insert(module, found.filter(|it| it != module).collect::<BTreeSet<_>>());
    }
    let reached = |start: &Module| {
        let (mut seen, mut next) = (BTreeSet::new(), Vec::from_iter(&imported[start]));
        while let Some(module) = next.pop() {
            next.extend(seen.insert(module).then_some(&imported[module]).into_iter().flatten());
        }
        seen
    };
    let reach: BTreeMap<_, _> = files.keys().map(|module| (module, reached(module))).collect();
    let circle = |module| {
        let both_ways = reach[module].iter().filter(|other| reach[**other].contains(module));
        both_ways.map(|it| it.join("::")).collect::<Vec<_>>()
    };
    files.keys().map(circle).filter(|circle| !circle.is_empty()).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    for root in ["src", "src/bin/waxseal"] {
        assert_eq!(circles(&files(root)), BTreeSet::new(), "{root}");
    }
}

#[test]
fn a_circle_is_seen_through_a_name_that_is_passed_on() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name, text| std::fs::write(folder.path().join(name), text).unwrap();
    write("lib.rs", "pub use a::A;");
    write("a.rs", "use super::b::{self, B};\npub struct A(B);");
    write("b.rs", "pub struct B(Box<crate::A>);");
    write("c.rs", "use crate::A;\npub struct C(A);");
    let found = circles(&files(folder.path().to_str().unwrap()));
    assert_eq!(found, [vec!["a".to_owned(), "b".to_owned()]].into());
}
