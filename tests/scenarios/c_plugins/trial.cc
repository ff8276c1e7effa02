// A plugin for the scenarios. The first segment of a request's path says what it does.

#include <ts/ts.h>
// These need the one before them.
#include <ts/experimental.h>
#include <ts/remap.h>

#include <netinet/in.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <stdexcept>
#include <string>
#include <thread>

namespace {

#ifndef EDITION
#define EDITION "1"
#endif

int open_objects, closed_transactions, resumed_transactions;

struct Message {
  TSMBuffer buffer = nullptr;
  TSMLoc head = nullptr;

  Message(TSReturnCode (*get)(TSHttpTxn, TSMBuffer *, TSMLoc *), TSHttpTxn txn) {
    TSReleaseAssert(get(txn, &buffer, &head) == TS_SUCCESS);
  }

  std::string get(const char *name) const {
    int len = 0;
    TSMLoc field = TSMimeHdrFieldFind(buffer, head, name, -1);
    const char *text = field ? TSMimeHdrFieldValueStringGet(buffer, head, field, -1, &len) : "";
    return std::string(text, len);
  }

  void add(const char *name, const std::string &value) const {
    TSMLoc field;
    TSMimeHdrFieldCreateNamed(buffer, head, name, -1, &field);
    TSMimeHdrFieldValueStringSet(buffer, head, field, -1, value.data(), value.size());
    TSMimeHdrFieldAppend(buffer, head, field);
  }
};

std::string order_of(TSHttpTxn txn) {
  Message request(TSHttpTxnClientReqGet, txn);
  TSMLoc url;
  int len = 0;
  TSHttpHdrUrlGet(request.buffer, request.head, &url);
  const char *path = TSUrlPathGet(request.buffer, url, &len);
  return std::string(path, std::find(path, path + len, '/'));
}

std::string take(TSIOBufferReader reader, int64_t most) {
  std::string text;
  for (auto block = TSIOBufferReaderStart(reader); block; block = TSIOBufferBlockNext(block)) {
    int64_t len;
    const char *start = TSIOBufferBlockReadStart(block, reader, &len);
    text.append(start, std::min<int64_t>(len, most - text.size()));
  }
  TSIOBufferReaderConsume(reader, text.size());
  return text;
}

// What a continuation owns. A metric counts them, so that a test sees each one freed.
struct State {
  TSHttpTxn txn;
  TSIOBuffer input = TSIOBufferCreate(), output = TSIOBufferCreate();
  TSIOBufferReader received = TSIOBufferReaderAlloc(input), unsent = TSIOBufferReaderAlloc(output);
  TSVConn stream = nullptr;
  TSVIO writing = nullptr;
  std::string text;

  static TSCont on(TSCont cont, TSHttpTxn txn) {
    TSStatIntIncrement(open_objects, 1);
    TSContDataSet(cont, new State{txn});
    return cont;
  }

  static State &of(TSCont cont) { return *static_cast<State *>(TSContDataGet(cont)); }

  static int end(TSCont cont) {
    State *state = &of(cont);
    if (state->stream) TSVConnClose(state->stream);
    TSIOBufferDestroy(state->input);
    TSIOBufferDestroy(state->output);
    delete state;
    TSContDestroy(cont);
    TSStatIntDecrement(open_objects, 1);
    return 0;
  }
};

TSCont with_state(TSEventFunc handle, TSHttpTxn txn) { return State::on(TSContCreate(handle, TSMutexCreate()), txn); }

// Waits for the file that the request names, and then changes the request with pointers from before the wait.
void resume_from_this_thread(TSHttpTxn txn) {
  Message request(TSHttpTxnClientReqGet, txn);
  int len;
  const char *method = TSHttpHdrMethodGet(request.buffer, request.head, &len);
  std::string file = request.get("Wait-For");
  for (int tries = 0; !file.empty() && access(file.c_str(), F_OK) != 0 && tries < 6000; tries++) usleep(10000);
  char *url = TSHttpTxnEffectiveUrlStringGet(txn, &len);
  request.add("Seen", std::string(method == TS_HTTP_METHOD_GET ? "GET " : "other ") + std::string(url, len));
  TSfree(url);
  TSStatIntIncrement(resumed_transactions, 1);
  TSHttpTxnReenable(txn, TS_EVENT_HTTP_CONTINUE);
}

int on_task_thread(TSCont cont, TSEvent, void *) {
  resume_from_this_thread(State::of(cont).txn);
  return State::end(cont);
}

int must_not_be_called(TSCont, TSEvent, void *) {
  TSFatal("a cancelled event has come");
  return 0;
}

int shout(TSCont cont, TSEvent event, void *) {
  State &state = State::of(cont);
  if (TSVConnClosedGet(cont)) return State::end(cont);
  if (event == TS_EVENT_VCONN_WRITE_COMPLETE) {
    TSVConnShutdown(TSTransformOutputVConnGet(cont), 0, 1);
    return 0;
  }
  TSVIO input = TSVConnWriteVIOGet(cont);
  if (!state.writing) {
    TSMBuffer buffer;
    TSMLoc head;
    if (TSHttpTxnTransformRespGet(state.txn, &buffer, &head) == TS_SUCCESS) {
      Message(TSHttpTxnTransformRespGet, state.txn).add("Shouted", "yes");
    }
    state.writing = TSVConnWrite(TSTransformOutputVConnGet(cont), cont, state.unsent, INT64_MAX);
  }
  // It takes no more while its own output is full, so that a slow client holds the origin back.
  if (TSVIOBufferGet(input) && TSIOBufferReaderAvail(state.unsent) < 100000) {
    std::string text = take(TSVIOReaderGet(input), TSVIONTodoGet(input));
    std::transform(text.begin(), text.end(), text.begin(), toupper);
    TSIOBufferWrite(state.output, text.data(), text.size());
    TSVIONDoneSet(input, TSVIONDoneGet(input) + text.size());
    bool is_done = TSVIONTodoGet(input) == 0;
    if (is_done) TSVIONBytesSet(state.writing, TSVIONDoneGet(input));
    if (is_done || !text.empty()) {
      TSVIOReenable(state.writing);
      TSContCall(TSVIOContGet(input), is_done ? TS_EVENT_VCONN_WRITE_COMPLETE : TS_EVENT_VCONN_WRITE_READY, input);
    }
  }
  return 0;
}

void transform(TSHttpTxn txn, TSHttpHookID hook) {
  TSHttpTxnHookAdd(txn, hook, State::on(TSTransformCreate(shout, txn), txn));
}

// Answers with the first line of the request.
int answer(TSCont cont, TSEvent event, void *data) {
  State &state = State::of(cont);
  if (event == TS_EVENT_NET_ACCEPT) {
    state.stream = static_cast<TSVConn>(data);
    TSVConnRead(state.stream, cont, state.input, INT64_MAX);
  } else if (event == TS_EVENT_VCONN_READ_READY && !state.writing) {
    std::string line = take(state.received, INT64_MAX);
    line = line.substr(0, line.find(' '));
    line = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: " + std::to_string(line.size()) + "\r\n\r\n" + line;
    TSIOBufferWrite(state.output, line.data(), line.size());
    state.writing = TSVConnWrite(state.stream, cont, state.unsent, line.size());
  } else if (event != TS_EVENT_VCONN_READ_READY && event != TS_EVENT_VCONN_WRITE_READY) {
    State::end(cont);
  }
  return 0;
}

// Sends a request on a stream, and gives the origin the last line of what comes back.
int ask(TSCont cont, TSEvent event, void *data) {
  State &state = State::of(cont);
  if (event == TS_EVENT_NET_CONNECT) {
    const char *request = "GET /asked HTTP/1.0\r\nHost: site.test\r\n\r\n";
    state.stream = static_cast<TSVConn>(data);
    TSIOBufferWrite(state.output, request, strlen(request));
    TSVConnRead(state.stream, cont, state.input, INT64_MAX);
    TSVConnWrite(state.stream, cont, state.unsent, strlen(request));
  } else if (event == TS_EVENT_VCONN_READ_READY) {
    state.text += take(state.received, INT64_MAX);
    TSVIOReenable(static_cast<TSVIO>(data));
  } else if (event != TS_EVENT_VCONN_WRITE_READY && event != TS_EVENT_VCONN_WRITE_COMPLETE) {
    int len;
    if (event == 70000) {
      const char *text = TSFetchRespGet(static_cast<TSHttpTxn>(data), &len);
      state.text.assign(text, len);
    }
    std::string last = state.text.empty() ? "failed" : state.text.substr(state.text.rfind('\n') + 1);
    TSHttpTxn txn = state.txn;
    Message(TSHttpTxnClientReqGet, txn).add("Seen", last);
    State::end(cont);
    TSHttpTxnReenable(txn, TS_EVENT_HTTP_CONTINUE);
  }
  return 0;
}

// False if the transaction is reenabled later.
bool begin(TSHttpTxn txn, const std::string &order) {
  if (order == "thread") {
    std::thread([txn] {
      TSThread thread = TSThreadInit();
      resume_from_this_thread(txn);
      TSThreadDestroy(thread);
    }).detach();
  } else if (order == "task") {
    TSCont cancelled = TSContCreate(must_not_be_called, TSMutexCreate());
    TSMutexLock(TSContMutexGet(cancelled));
    for (auto pool : {TS_THREAD_POOL_NET, TS_THREAD_POOL_TASK}) TSActionCancel(TSContScheduleOnPool(cancelled, 0, pool));
    TSMutexUnlock(TSContMutexGet(cancelled));
    TSContScheduleOnPool(with_state(on_task_thread, txn), 2, TS_THREAD_POOL_TASK);
  } else if (order == "connect") {
    TSContCall(with_state(ask, txn), TS_EVENT_NET_CONNECT, TSHttpConnect(TSHttpTxnClientAddrGet(txn)));
  } else if (order == "fetch") {
    const char *request = "GET http://site.test/asked HTTP/1.0\r\n\r\n";
    TSFetchUrl(request, strlen(request), TSHttpTxnClientAddrGet(txn), with_state(ask, txn), AFTER_BODY, {70000, 70001, 70002});
  } else if (order == "socket") {
    sockaddr_storage address;
    std::string text = Message(TSHttpTxnClientReqGet, txn).get("Address");
    TSIpStringToAddr(text.data(), text.size(), reinterpret_cast<sockaddr *>(&address));
    TSNetConnect(with_state(ask, txn), reinterpret_cast<sockaddr *>(&address));
  } else {
    if (order == "intercept") TSHttpTxnIntercept(with_state(answer, txn), txn);
    if (order == "server") TSHttpTxnServerIntercept(with_state(answer, txn), txn);
    if (order == "upload") transform(txn, TS_HTTP_REQUEST_TRANSFORM_HOOK);
    if (order == "block") usleep(800000);
    if (order == "crash") *static_cast<volatile int *>(nullptr) = 1;
    if (order == "throw") throw std::runtime_error("thrown by the plugin");
    return true;
  }
  return false;
}

int on_hook(TSCont, TSEvent event, void *data) {
  auto txn = static_cast<TSHttpTxn>(data);
  std::string order = order_of(txn);
  int lookup = TS_CACHE_LOOKUP_MISS;
  if (event == TS_EVENT_HTTP_READ_REQUEST_HDR && !begin(txn, order)) {
    return 0;
  } else if (event == TS_EVENT_HTTP_TXN_CLOSE) {
    TSStatIntIncrement(closed_transactions, 1);
  } else if (event == TS_EVENT_HTTP_READ_RESPONSE_HDR && (order == "shout" || order == "each")) {
    TSHttpTxnUntransformedRespCache(txn, order == "each");
    TSHttpTxnTransformedRespCache(txn, order == "shout");
    transform(txn, TS_HTTP_RESPONSE_TRANSFORM_HOOK);
  } else if (event == TS_EVENT_HTTP_CACHE_LOOKUP_COMPLETE && order == "each") {
    TSHttpTxnCacheLookupStatusGet(txn, &lookup);
    if (lookup == TS_CACHE_LOOKUP_HIT_FRESH) transform(txn, TS_HTTP_RESPONSE_TRANSFORM_HOOK);
  }
  TSHttpTxnReenable(txn, TS_EVENT_HTTP_CONTINUE);
  return 0;
}

int count(const char *name) { return TSStatCreate(name, TS_RECORDDATATYPE_INT, TS_STAT_NON_PERSISTENT, TS_STAT_SYNC_SUM); }

}  // namespace

void TSPluginInit(int argc, const char *argv[]) {
  TSPluginRegistrationInfo registration = {"trial", "ringroad", ""};
  TSPluginRegister(&registration);
  open_objects = count("trial.open");
  closed_transactions = count("trial.closed");
  resumed_transactions = count("trial.resumed");
  TSCont cont = TSContCreate(on_hook, nullptr);
  for (auto hook : {TS_HTTP_READ_REQUEST_HDR_HOOK, TS_HTTP_CACHE_LOOKUP_COMPLETE_HOOK, TS_HTTP_READ_RESPONSE_HDR_HOOK,
                    TS_HTTP_TXN_CLOSE_HOOK}) {
    TSHttpHookAdd(hook, cont);
  }
  if (argc > 1) {
    TSTextLogObject log;
    TSTextLogObjectCreate(argv[1], 0, &log);
    TSTextLogObjectWrite(log, "started with %d\nargument", argc - 1);
  }
  if (argc > 2) TSHttpHookAdd(TS_SSL_VERIFY_CLIENT_HOOK, cont);
}

TSReturnCode TSRemapInit(TSRemapInterface *, char *, int) { return TS_SUCCESS; }

TSReturnCode TSRemapNewInstance(int argc, char *argv[], void **instance, char *error, int room) {
  char word[100];
  TSFile file = argc > 2 ? TSfopen(argv[2], "r") : nullptr;
  if (!file || !TSfgets(file, word, sizeof word)) {
    TSstrlcpy(error, "there is no word", room);
    return TS_ERROR;
  }
  TSfclose(file);
  TSStatIntIncrement(count("trial.instances"), 1);
  *instance = new std::string(word);
  return TS_SUCCESS;
}

void TSRemapDeleteInstance(void *instance) {
  TSStatIntDecrement(count("trial.instances"), 1);
  delete static_cast<std::string *>(instance);
}

TSRemapStatus TSRemapDoRemap(void *instance, TSHttpTxn txn, TSRemapRequestInfo *) {
  Message(TSHttpTxnClientReqGet, txn).add("Seen", *static_cast<std::string *>(instance) + " " EDITION);
  return TSREMAP_NO_REMAP;
}
