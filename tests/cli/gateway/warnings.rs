//! A setting that cannot do what was meant still loads, with a warning that gives its line.

use super::config::{TOP, check};
use crate::support::gateway::{Gateway, HOOK};

/// `more` begins on the fifth line of the route.
fn route(path: &str, scheme: &str, more: &str) -> String {
    format!(
        "[[route]]\npath = '{path}'\nscheme = '{scheme}'\nkeys = {{ secret_env = 'SECRET' }}\n{more}\n"
    )
}

fn with_public_url(path: &str, scheme: &str, prefix: &str) -> String {
    route(path, scheme, &format!("public_url = 'https://shop.example{prefix}'"))
}

#[test]
fn a_check_warns_and_succeeds() {
    let stripe = |path| route(path, "stripe", "");
    let with = |setting| route("/hook", "stripe", setting);
    for (rest, warning) in [
        (with_public_url("/hook", "twilio", "/hook"), "line 7: `public_url` repeats the path"),
        (with_public_url("/hook/sms", "twilio", "/edge/hook/"), "line 7: `public_url` repeats"),
        (with_public_url("/api", "hashdit", "/api/v1"), "line 7: `public_url` repeats"),
        (route("/hook", "mailgun", ""), "line 5: mailgun does not sign the body"),
        (with("max_body = 0"), "line 7: "),
        (with("body_timeout = '1ms'"), "line 7: `body_timeout` is only a few milliseconds"),
        (with("client_key_header = 'X-Client'"), "line 7: `client_key_header` has no effect"),
        (stripe("/hook").replace(" }", ", expires = 2020-01-01T00:00:00Z }"), "line 6: every key"),
        (format!("forwarding_header = 'Forwarded'{HOOK}"), "line 3: `forwarding_header` has no"),
        (format!("admin_listen = '0.0.0.0:3000'{HOOK}"), "line 2: `upstream` is the gateway's own"),
        (stripe("/$metadata"), "line 4: `$metadata` may be a parameter"),
        (stripe("/(group)/hook"), "line 4: `(group)` may be a parameter"),
        (stripe("/things:get"), "line 4: `things:get` may be a parameter"),
        (stripe("/t/<path:id>/hook"), "line 4: `<path:id>` can stand for several segments"),
        (stripe("/t/:id([0-9]+)") + &stripe("/t/:name"), "line 9: this path and `/t/:id([0-9]+)`"),
        (route("/t/:id", "stripe", "report_only = true"), "line 4: this route serves unsigned"),
        (
            "[[route]]\npath = '/t/:id'\nopen = true".to_owned(),
            "line 4: an open route has no param",
        ),
    ] {
        check(format!("{TOP}{rest}"))
            .says(0, "is valid")
            .says(0, &format!("warning: gateway.toml: {warning}"));
    }
}

#[test]
fn settings_that_work_get_no_warning() {
    let routes = [
        with_public_url("/sms", "twilio", "/edge"),
        with_public_url("/", "twilio", "/edge"),
        with_public_url("/hook", "stripe", "/hook"),
        route("/t/:id([0-9]+)/stripe", "stripe", ""),
        route("/t/:id([0-9]+)/github", "github", ""),
        route("/$metadata", "hashdit", "literal_path = true"),
        route("/slack", "slack", ""),
    ];
    assert_eq!(check(TOP.to_owned() + &routes.concat()).says(0, "is valid").err, "");
}

#[test]
fn a_warning_is_logged_once_at_start_up_and_on_each_reload() {
    let settings = "limits.connections = 10\n".to_owned() + &route("/hook", "mailgun", "");
    let gateway = Gateway::start(&settings);
    assert!(
        matches!(&gateway.first_lines[..], [only, _store] if only.to_string().contains("line 7: mailgun"))
    );
    for settings in [settings.clone(), settings + "window = '99h'"] {
        gateway.reload(&settings);
        assert!(gateway.logged("")["warning"].to_string().contains("line 7: mailgun"));
        assert_eq!(gateway.logged("")["message"], "reloaded");
    }
}
