// Starts Swagger UI with our own fields in its Authorize dialog. Swagger UI never gets the secret,
// so it cannot send, show or store it.

import { fetchJson, sign } from "./sign.js";

/** @typedef {import("./sign.js").Settings} Settings */
/** @typedef {import("./sign.js").Credentials} Credentials */
/** @typedef {import("./sign.js").SwaggerRequest} SwaggerRequest */

/** Swagger UI puts this header on the calls that require the scheme. It is never sent. */
const MARK = "x-waxseal-sign";

/**
 * Shows advice above the page, or hides it if the text is empty.
 * @type {(text: string) => void}
 */
function advise(text) {
  const notice = document.getElementById("waxseal-notice");
  if (!notice) return;
  Object.assign(notice, { textContent: text, hidden: !text });
  // The page's security policy forbids a style in the markup.
  notice.style.cssText =
    "position: sticky; top: 0; z-index: 1; margin: 0; padding: 1em; background: #fff3cd; font-family: sans-serif";
}

/** @type {(name: string) => Promise<any>} */
const load = (name) =>
  fetchJson(name).catch((error) => {
    advise(`${name} could not be loaded. ${error.message} Reload the page, or tell the API's operator.`);
    throw error;
  });

/** @type {[Settings, any]} */
const [settings, spec] = await Promise.all([load("settings.json"), load("openapi.json")]);

/** @type {Credentials | undefined} */
let credentials;

/**
 * Defines the scheme so that Swagger UI adds the MARK header to the calls that require it.
 * If the document does not name the scheme, every call requires it.
 */
function defineScheme() {
  const definitions = spec.swagger
    ? (spec.securityDefinitions ??= {})
    : ((spec.components ??= {}).securitySchemes ??= {});
  if (!definitions[settings.name]) {
    /** @type {object[]} */
    const choices = spec.security?.length ? spec.security : [{}];
    spec.security = choices.map((choice) => ({ ...choice, [settings.name]: [] }));
  }
  // The page fills the scheme's further headers itself, so the dialog must not ask for them.
  const further = Object.keys(definitions).filter((name) => name.startsWith(`${settings.name}.`));
  const operations = Object.values(spec.paths ?? {}).flatMap((item) => Object.values(item ?? {}));
  const required = [spec, ...operations].flatMap((holder) => holder?.security ?? []);
  for (const names of [definitions, ...required]) further.forEach((name) => delete names[name]);
  definitions[settings.name] = { type: "apiKey", in: "header", name: MARK };
}

/** @type {(field: keyof Credentials) => string} */
function typed(field) {
  const input = document.getElementById(`waxseal-${field}`);
  return input instanceof HTMLInputElement ? input.value.trim() : "";
}

/** @type {(Original: any, system: any) => (props: any) => any} */
const withOurFields = (Original, system) => (props) => {
  const element = system.React.createElement;
  const { name, schema, authorized, onChange } = props;
  if (name !== settings.name) return element(Original, props);

  /** @type {(field: keyof Credentials, label: string, type: string) => any} */
  const row = (field, label, type) => {
    const id = `waxseal-${field}`;
    const announce = () => onChange({ name, schema, value: "yes" });
    const value = authorized.get(name)
      ? element("code", null, type === "password" ? "******" : credentials?.keyId)
      : element("input", { id, type, required: true, autoComplete: "off", onChange: announce });
    return element("div", { className: "wrapper" }, element("label", { htmlFor: id }, label), element("div", null, value));
  };
  return element(
    "div",
    null,
    element("h4", null, element("code", null, name), ` (HMAC-${settings.hash})`),
    element("p", null, "Calls are signed in this page. The secret is never sent or stored."),
    settings.hasKeyId && row("keyId", "Key id", "text"),
    row("secret", "Secret", "password"),
    settings.hasPassphrase && row("passphrase", "Passphrase", "password"),
  );
};

/** @type {(original: (payload: any) => any) => (payload: any) => any} */
const remembering = (original) => (payload) => {
  if (payload[settings.name] && document.getElementById("waxseal-secret")) {
    credentials = { keyId: typed("keyId"), secret: typed("secret"), passphrase: typed("passphrase") };
  }
  advise("");
  return original(payload);
};

/** @type {(original: (names: string[]) => any) => (names: string[]) => any} */
const forgetting = (original) => (names) => {
  if (names.includes(settings.name)) credentials = undefined;
  return original(names);
};

/** @type {(request: SwaggerRequest) => Promise<SwaggerRequest>} */
async function requestInterceptor(request) {
  advise("");
  if (!request.headers?.[MARK]) return request;
  const { [MARK]: _, ...headers } = request.headers;
  try {
    if (!credentials) throw new Error("There is no secret to sign with. Log out and authorize again.");
    return await sign(settings, credentials, { ...request, headers });
  } catch (error) {
    // Swagger UI shows errors from the fetch but not from an interceptor, so the fetch is made to
    // fail.
    return { ...request, headers, userFetch: () => Promise.reject(error) };
  }
}

/**
 * A refusal's own advice is for a programmer, so the page adds what a visitor can do.
 * @type {(response: {status: number, body?: any}) => object}
 */
function responseInterceptor(response) {
  if (response.status === 401 && !credentials) {
    advise("The call was not signed. Press Authorize and enter your secret, then press Execute again.");
  } else if (response.body?.code === "replayed") {
    advise("The server has just seen the same call. Wait a second, then press Execute again.");
  }
  return response;
}

defineScheme();
document.title = spec.info?.title ?? document.title;
/** @type {any} */ (window).SwaggerUIBundle({
  spec,
  dom_id: "#swagger-ui",
  validatorUrl: null,
  persistAuthorization: false,
  requestInterceptor,
  responseInterceptor,
  plugins: [
    () => ({
      wrapComponents: { apiKeyAuth: withOurFields },
      statePlugins: { auth: { wrapActions: { authorize: remembering, logout: forgetting } } },
    }),
  ],
});
advise("");
