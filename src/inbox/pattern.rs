//! Patterns of event types, in which each `*` stands for any text.

pub(super) fn matches(pattern: &str, event: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == event };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = event.strip_prefix(start).and_then(|it| it.strip_suffix(end));
    let find_each =
        |text| middle.split('*').try_fold(text, |text: &str, it| Some(text.split_once(it)?.1));
    between.and_then(find_each).is_some()
}

/// Of the patterns that match an event, the one with the least of this gets it.
pub(super) fn vagueness(pattern: &str) -> (bool, std::cmp::Reverse<usize>) {
    (pattern.contains('*'), std::cmp::Reverse(pattern.bytes().filter(|it| *it != b'*').count()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_star_stands_for_any_text_and_all_else_for_itself() {
        for (pattern, event, expected) in [
            ("invoice.paid", "invoice.paid", true),
            ("invoice", "invoice.paid", false),
            ("invoice.*", "invoice.payment.failed", true),
            ("invoice.*", "invoiceitem.created", false),
            ("*.created", "customer.created", true),
            ("a*b*c", "acbc", true),
            ("a*b*c", "acc", false),
            ("ab*ba", "aba", false),
            ("*", "", true),
        ] {
            assert_eq!(super::matches(pattern, event), expected, "{pattern} {event}");
        }
    }
}
