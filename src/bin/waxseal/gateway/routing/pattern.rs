//! Reads a route's `path`, which may have parameters as some web framework spells them.
//!
//! Where frameworks disagree about a spelling, the patterns cover what any of them means by it.
//! Covering too much refuses a request, while covering too little would let a stranger in.

use std::ops::Range;

use super::decoded::is_plain;

/// Each optional part doubles a path's patterns. With more than this many, the route just covers
/// everything from its first parameter on.
const MAX_PATTERNS: usize = 64;

/// Validates a route's path and returns it as a prefix. A prefix has no final slash, so that of `/`
/// is empty.
pub fn prefix(path: &str) -> Result<&str, &'static str> {
    if !path.starts_with('/') {
        return Err("must begin with `/`");
    }
    if path.contains(['*', '{', '}']) {
        return Err("is a prefix and takes no `*` or `{}`: `/api` covers all that is below it, \
                    and a guarded route's parameter is written `:name`");
    }
    if !path.bytes().all(is_plain)
        || path.contains("//")
        || path.contains("./")
        || path.ends_with('.')
    {
        return Err(
            "must be plain ASCII, with no `%`, `;`, `?`, `#`, `\\`, `//`, space or final dot",
        );
    }
    Ok(path.strip_suffix('/').unwrap_or(path))
}

/// One segment of a pattern.
#[derive(Clone)]
pub struct Segment {
    /// The literal text that the segment begins with.
    pub start: String,
    /// A parameter stands for all the rest of the segment.
    pub has_parameter: bool,
}

/// All that a prefix could mean besides its own text. A prefix with no parameter has none.
#[derive(Default)]
pub struct Patterns {
    patterns: Vec<Vec<Segment>>,
    /// A segment that was taken for a parameter, but may be meant literally.
    pub doubtful: Option<String>,
    /// A segment from which on everything is covered, although the prefix goes on after it.
    pub unbounded: Option<String>,
}

impl Patterns {
    pub fn of(prefix: &str) -> Self {
        let mut all = Self::default();
        let Some(first) = prefix.split('/').position(|it| Parameter::find(it).is_some()) else {
            return all;
        };
        // This class is the usual way to keep a regular expression within its segment.
        let mut forms = vec![prefix.replace("[^/]", "[a]")];
        // A pasted regular expression may have its anchors, and Remix writes a dot for a slash.
        if let Some(anchored) = forms[0].strip_prefix("/^") {
            forms.push(format!("/{}", anchored.strip_suffix('$').unwrap_or(anchored)));
        } else if prefix.contains(".$") {
            forms.push(forms[0].replace('.', "/"));
        }
        if all.add_each_form(forms).is_none() {
            let texts: Vec<&str> = prefix.split('/').skip(1).take(first).collect();
            let mut pattern: Vec<_> = texts.iter().map(|text| segment(text)).collect();
            all.patterns = vec![pattern.clone()];
            all.unbounded = texts.last().map(|text| (*text).to_owned());
            let last = pattern.pop().map(|it| it.start).filter(|start| !start.is_empty());
            pattern.extend(last.as_deref().map(literal));
            all.patterns.push(pattern);
        }
        all
    }

    pub fn iter(&self) -> impl Iterator<Item = &[Segment]> {
        self.patterns.iter().map(Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    pub fn is_certain(&self) -> bool {
        self.doubtful.is_none()
    }

    /// Adds each form with and without each of its optional groups. Returns `None` if that makes
    /// too many patterns.
    fn add_each_form(&mut self, mut forms: Vec<String>) -> Option<()> {
        while let Some(form) = forms.pop() {
            if let Some(Range { start, end }) = optional_group(&form) {
                let (before, after) = (&form[..start], &form[end..]);
                forms.push([before, after].concat());
                forms.push([before, &form[start + 1..end - 1], after].concat());
            } else {
                self.add_form(&form)?;
            }
            (forms.len() + self.patterns.len() <= MAX_PATTERNS).then_some(())?;
        }
        Some(())
    }

    fn add_form(&mut self, form: &str) -> Option<()> {
        let mut unfinished = vec![Vec::new()];
        let mut texts = outer_segments(form).peekable();
        while let Some(text) = texts.next() {
            let mut without = Vec::new();
            let parameter = Parameter::find(text);
            if let Some(parameter) = parameter.filter(|it| it.is_optional()) {
                without.clone_from(&unfinished);
                if !parameter.before.is_empty() {
                    without.iter_mut().for_each(|it| it.push(literal(parameter.before)));
                }
            }
            unfinished.iter_mut().for_each(|pattern| pattern.push(segment(text)));
            if parameter.is_some_and(|it| !it.is_certain()) {
                self.doubtful.get_or_insert_with(|| text.to_owned());
            }
            // What follows a parameter of several segments could be at any depth.
            if parameter.is_some_and(Parameter::spans_segments) && texts.peek().is_some() {
                self.unbounded.get_or_insert_with(|| text.to_owned());
                self.patterns.extend(unfinished.clone());
            }
            unfinished.extend(without);
            (unfinished.len() + self.patterns.len() <= MAX_PATTERNS).then_some(())?;
        }
        self.patterns.extend(unfinished);
        Some(())
    }
}

fn literal(text: &str) -> Segment {
    Segment { start: text.to_owned(), has_parameter: false }
}

fn segment(text: &str) -> Segment {
    match Parameter::find(text) {
        Some(parameter) => Segment { start: parameter.before.to_owned(), has_parameter: true },
        None => literal(text),
    }
}

/// Returns a character's effect on how many brackets are open.
fn nesting(character: char) -> isize {
    isize::from("([<".contains(character)) - isize::from(")]>".contains(character))
}

/// Splits at the slashes that are outside brackets.
fn outer_segments(form: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    let is_separator = move |character| {
        depth += nesting(character);
        character == '/' && depth <= 0
    };
    form.split(is_separator).filter(|text| !text.is_empty())
}

/// Finds a group such as Rails' `(/:id)` and `(.:format)`, or Laminas' `[/:id]`.
fn optional_group(form: &str) -> Option<Range<usize>> {
    form.match_indices(['(', '[']).find_map(|(start, _)| {
        let mut depth = 0;
        let closes_group = |character| {
            depth += nesting(character);
            depth == 0
        };
        let end = start + form[start..].find(closes_group)?;
        let inside = &form[start + 1..end];
        let is_optional =
            inside.starts_with('/') || inside.starts_with(".:") || inside.ends_with('/');
        let is_repeated = form[end + 1..].starts_with('+');
        (is_optional && !is_repeated).then_some(start..end + 1)
    })
}

/// A segment, divided where its first parameter begins.
#[derive(Clone, Copy)]
struct Parameter<'a> {
    before: &'a str,
    text: &'a str,
}

impl<'a> Parameter<'a> {
    fn find(segment: &'a str) -> Option<Self> {
        // These are common inside ordinary names, as in `pkg@1.0` and `c++`.
        let is_marked = ["@", "+", "..."].iter().any(|it| segment.starts_with(it));
        // Nuxt 2 marks any parameter so, but most such names are literal, as `_next` and `_search` are.
        let is_underscored = segment.starts_with('_')
            && ["_id", "Id", "_slug", "_"].iter().any(|it| segment.ends_with(it))
            && !segment.starts_with("__");
        let leading = (is_marked || is_underscored).then_some(0);
        let marks = [leading, segment.find([':', '<', '[', '(', '$']), segment.find(".+")];
        let (before, text) = segment.split_at(marks.into_iter().flatten().min()?);
        Some(Self { before, text })
    }

    /// Whether nobody would write this and mean it literally, unlike OData's `$batch`, `@me` or
    /// Google's `things:get`.
    fn is_certain(self) -> bool {
        self.text.starts_with(['<', '['])
            || ["(:", "($", "([", "(.", ".+"].iter().any(|it| self.text.starts_with(it))
            || (self.text.starts_with(':') && !self.before.ends_with(char::is_alphanumeric))
    }

    /// Whether the path also matches without it, as for `[[id]]`, `($id)` or Next.js's `(group)`.
    fn is_optional(self) -> bool {
        let is_group = self.text.starts_with('(') && !self.text.starts_with("([");
        is_group || ["[[", "[:"].iter().any(|it| self.text.starts_with(it)) || self.spans_segments()
    }

    /// Whether its value can have a slash, as for `[...rest]`, `<path:name>` or `:name+`.
    fn spans_segments(self) -> bool {
        const MARKS: [&str; 10] =
            ["..", ".+", "/", "[^", "[[:", "<path:", "<path>", ":path>", "(:any)", "(:all)"];
        let is_repeated = self.text.strip_suffix('+').is_some_and(|it| !it.ends_with(']'));
        MARKS.iter().any(|mark| self.text.contains(mark))
            || is_repeated
            || self.text.starts_with('+')
            || self.text == "$"
    }
}
