# The Rack app for puma.

run(lambda do |env|
  if env['REQUEST_METHOD'] == 'POST'
    env['rack.input'].read
    sleep 0.05
  end
  body = Process.pid.to_s
  [200, { 'content-length' => body.size.to_s }, [body]]
end)
