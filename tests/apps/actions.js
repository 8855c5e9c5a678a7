// Registers two actions for `pmr trigger`, with the IPC messages that the tx2 package would send.
const actions = {
  count: () => ({ instance: Number(process.env.NODE_APP_INSTANCE) }),
  greet: (who) => `hello ${who}`,
};

process.on('message', (message) => {
  const name = message.msg ?? message;
  const data = { action_name: name, return: actions[name](message.opts) };
  process.send({ type: 'axm:reply', data });
});
for (const name of Object.keys(actions)) {
  process.send({ type: 'axm:action', data: { action_name: name } });
}
process.send('ready');
