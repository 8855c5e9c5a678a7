<?xml version="1.0" encoding="UTF-8"?>
<!-- Tomcat with one connector, on the port in the system property "port". -->
<Server port="-1">
  <Service name="Catalina">
    <Connector address="127.0.0.1" port="${port}" />
    <Engine name="Catalina" defaultHost="localhost">
      <Host name="localhost" appBase="webapps" />
    </Engine>
  </Service>
</Server>
