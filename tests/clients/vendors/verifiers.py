"""Prints a vendor's own verdict on a request. Usage: verifiers.py SCHEME SECRET URL HEADERS BODY"""

import importlib
import json
import sys
import urllib.parse

scheme, secret, url, headers, body = sys.argv[1:]
headers = json.loads(headers)


def passes(refusal, verify):
    try:
        verify()
    except refusal:
        return False
    return True


if scheme == "stripe":
    import stripe

    header = headers["stripe-signature"]
    verify_header = stripe.WebhookSignature.verify_header
    print(passes(stripe.SignatureVerificationError, lambda: verify_header(body, header, secret, 300)))
elif scheme in ("standard-webhooks", "svix"):
    library = importlib.import_module("svix.webhooks" if scheme == "svix" else "standardwebhooks.webhooks")
    print(passes(library.WebhookVerificationError, lambda: library.Webhook(secret).verify(body, headers)))
elif scheme == "slack":
    from slack_sdk.signature import SignatureVerifier

    print(SignatureVerifier(secret).is_valid_request(body, headers))
elif scheme == "twilio":
    from twilio.request_validator import RequestValidator

    form = dict(urllib.parse.parse_qsl(body))
    print(RequestValidator(secret).validate(url, form, headers["x-twilio-signature"]))
else:
    import http_message_signatures as library
    import requests

    request = requests.Request("POST", url, headers=headers, data=body.encode()).prepare()
    shared = {"account-1": secret.encode()}
    keys = library.MappingKeyResolver(public_keys=shared, private_keys=shared)
    verifier = library.HTTPMessageVerifier(signature_algorithm=library.algorithms.HMAC_SHA256, key_resolver=keys)
    print(passes(library.HTTPMessageSignaturesException, lambda: verifier.verify(request, body=request.body)))
