//! The other names under which people look for a built-in scheme.

/// Each sender's or product's name, with the name of its scheme.
pub(super) const ALIASES: &[(&str, &str)] = &[
    ("anthropic", "standard-webhooks"),
    ("avengerdao", "hashdit"),
    ("aws", "aws-sigv4"),
    ("brex", "svix"),
    ("btcpay-server", "btcpay"),
    ("clerk", "svix"),
    ("ex876", "876ex"),
    ("facebook", "meta"),
    ("forgejo", "gitea"),
    ("gate-io", "gate"),
    ("gitlab-signing-token", "standard-webhooks"),
    ("http-message-signatures", "rfc9421"),
    ("instagram", "meta"),
    ("mailchimp-transactional", "mandrill"),
    ("messenger", "meta"),
    ("openai", "standard-webhooks"),
    ("replicate", "standard-webhooks"),
    ("resend", "svix"),
    ("sigv4", "aws-sigv4"),
    ("supabase", "standard-webhooks"),
    ("twilio-sendgrid", "sendgrid"),
    ("whatsapp", "meta"),
    ("zeroxpay", "0xpay"),
    ("zeroxpay-webhook", "0xpay-webhook"),
];

/// Whether two names differ at most in case and in what separates their words.
pub(super) fn same_name(first: &str, second: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| !" -_.".contains(*c)).map(|c| c.to_ascii_lowercase())
    }
    letters(first).eq(letters(second))
}
