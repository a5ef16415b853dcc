// Requests to the server, each for the tenant that the page shows.

/** @typedef {Record<string, string | number | undefined>} Params */
/**
 * @template Data
 * @typedef {{data: Data, warnings?: string[], infos?: string[]}} Answer
 */

/** Longer parameters go in a form, since proxies limit the length of a URL. */
const MAX_URL_PARAMS = 2000;
const NO_ANSWER = "promtier does not answer. It may have stopped, or the network may be down.";

let tenant = "";

/** @param {string} id Empty for the tenant that the server chooses. */
export function setTenant(id) {
  tenant = id;
}

export function currentTenant() {
  return tenant;
}

/**
 * The URL of a route. This script's own URL has the prefix of any proxy.
 * @param {string} path
 * @param {Params} params
 */
export function routeUrl(path, params = {}) {
  const url = new URL(`../${path}`, import.meta.url);
  // `fetch` refuses a URL with a password. The browser sends the password anyway.
  url.username = url.password = "";
  for (const [name, value] of Object.entries(params)) {
    if (value !== undefined && value !== "") url.searchParams.append(name, String(value));
  }
  return url;
}

/**
 * Fails with the server's own words unless the request succeeds. The error's `cause` is the API's `errorType`.
 * @param {URL} url
 * @param {{signal?: AbortSignal, isForAllTenants?: boolean, takesForm?: boolean}} options
 */
export async function send(url, { signal, isForAllTenants = false, takesForm = true } = {}) {
  const body = takesForm && url.search.length > MAX_URL_PARAMS ? url.searchParams : undefined;
  const headers = new Headers(tenant && !isForAllTenants ? { "X-Scope-OrgID": encodeTenant() } : {});
  const method = body ? "POST" : "GET";
  const response = await fetch(body ? url.origin + url.pathname : url, { method, body, headers, signal }).catch(() => {
    throw new Error(NO_ANSWER);
  });
  if (response.ok) return response;
  const type = response.headers.get("content-type") ?? "";
  if (type.startsWith("application/json")) {
    const { error, errorType } = await response.json();
    throw new Error(error, { cause: errorType });
  }
  throw new Error(type.startsWith("text/plain") ? (await response.text()).trim() : proxyFailure(response.status));
}

/** A header cannot hold every character. No valid id has the others, so the server explains what is wrong. */
function encodeTenant() {
  return tenant.replace(/[^ -~]/gu, "?");
}

/** @param {number} status */
function proxyFailure(status) {
  return `A proxy in front of promtier answers with the status ${status}.`;
}

/**
 * Calls a route that answers in the envelope of Prometheus's API.
 * @template Data
 * @param {string} path
 * @param {Params} params
 * @param {{signal?: AbortSignal, isForAllTenants?: boolean}} options
 * @returns {Promise<Answer<Data>>}
 */
export async function ask(path, params = {}, options = {}) {
  return (await send(routeUrl(path, params), options)).json();
}

/**
 * Loads HTML that the server has rendered. The page's policy lets no script parse HTML, but this request may.
 * @param {string} path
 * @param {number} timeoutMs
 * @returns {Promise<Document>}
 */
export function loadDocument(path, timeoutMs) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("GET", routeUrl(path));
    request.responseType = "document";
    request.timeout = timeoutMs;
    if (tenant) request.setRequestHeader("X-Scope-OrgID", encodeTenant());
    request.onerror = request.ontimeout = () => reject(new Error(NO_ANSWER));
    request.onload = () => {
      if (request.status === 200 && request.response) resolve(request.response);
      // A failure is plain text, which only a second request can read.
      else send(routeUrl(path)).then(() => reject(new Error(proxyFailure(request.status))), reject);
    };
    request.send();
  });
}

/** Runs one piece of work at a time. A new one aborts the one before, and so ends its query on the server. */
export class Latest {
  #controller = new AbortController();

  /**
   * @template Result
   * @param {(signal: AbortSignal) => Promise<Result>} work
   * @param {(result: Result) => void} succeed
   * @param {(error: unknown) => void} fail
   */
  async run(work, succeed, fail) {
    this.abort();
    const { signal } = this.#controller;
    try {
      const result = await work(signal);
      if (!signal.aborted) succeed(result);
    } catch (error) {
      if (!signal.aborted) fail(error);
    }
  }

  abort() {
    this.#controller.abort();
    this.#controller = new AbortController();
  }
}

/**
 * Calls `work` again and again, but not while the page is out of sight. Returns the function that ends this.
 * @param {() => Promise<void>} work
 * @param {number} pauseMs
 */
export function poll(work, pauseMs) {
  const ended = new AbortController();
  let timer = setTimeout(turn, pauseMs);
  async function turn() {
    clearTimeout(timer);
    if (document.hidden || ended.signal.aborted) return;
    await work();
    clearTimeout(timer);
    timer = setTimeout(turn, pauseMs);
  }
  document.addEventListener("visibilitychange", turn, { signal: ended.signal });
  return () => ended.abort();
}
